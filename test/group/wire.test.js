import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { escapeSegment, unescapeSegment } from '../../lib/group/keys.ts';
import { decodeMessage, encodeMessage, REQUEST, RESPONSE } from '../../lib/group/protocol.ts';
import { decodeText, encodeText } from '../../lib/wtf8.ts';

const seeded = { seed: 1, numRuns: 2000 };
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

describe('keys', () => {
  it.each([
    ['a b+c', 'a%20b%2Bc'],
    ['-_.~', '-_.~'],
    ["!'()*/%?#\n", '%21%27%28%29%2A%2F%25%3F%23%0A'],
    ['é😀', '%C3%A9%F0%9F%98%80'],
    ['\ud800', '%ED%A0%80'],
    ['\ufffd', '%EF%BF%BD'],
  ])('escapes %j as %s', (key, escaped) => {
    expect(escapeSegment(key)).toBe(escaped);
    expect(unescapeSegment(escaped)).toBe(key);
  });

  it('reads a raw plus as a space, and hex in either case', () => {
    expect(unescapeSegment('a+b%2b%c3%A9/c')).toBe('a b+é/c');
  });

  it.each(['%', '%4', '%zz', '%FF', '%C3', '%C0%80', '%ED%A0', '%ED%A0%BD%ED%B8%80'])(
    'has no key for %s',
    (escaped) => {
      expect(unescapeSegment(escaped)).toBeUndefined();
    },
  );

  it('brings back any string', () => {
    const unit = fc.constantFrom(...'a +%/2B\0é日\ufeff\ufffd\ud7ff', '\ud83d', '\ude00', '\udbff', '\udfff');
    const survives = (key) => unescapeSegment(escapeSegment(key)) === key;
    fc.assert(fc.property(fc.string({ unit }), survives), seeded);
  });

  it('never takes different bytes for the same key', () => {
    const byte = fc.constantFrom(0x61, 0x80, 0xa0, 0xb8, 0xbd, 0xbf, 0xc3, 0xed, 0xef, 0xf0, 0xff);
    const isFaithful = (bytes) => {
      const key = decodeText(Buffer.from(bytes));
      return key === undefined || encodeText(key).equals(Buffer.from(bytes));
    };
    fc.assert(fc.property(fc.array(byte, { maxLength: 6 }), isFaithful), seeded);
  });
});

describe('messages', () => {
  it('writes the bytes that Go does', () => {
    const value = Buffer.from('hi');
    expect(Buffer.from(encodeMessage(RESPONSE, { value, expiresAt: Infinity }))).toEqual(hex('0a 02 68 69'));
    expect(Buffer.from(encodeMessage(REQUEST, { group: hex('67'), key: hex('6b'), value, expiresAt: 1 }))).toEqual(
      hex('0a 01 67  12 01 6b  1a 02 68 69  20 c0 84 3d'),
    );
  });

  it('writes what the protobuf library does', () => {
    const agrees = (length, expiresAt) => {
      const value = Buffer.alloc(length, 'xyz');
      const writer = new BinaryWriter().tag(1, WireType.LengthDelimited).bytes(value);
      writer.tag(3, WireType.Varint).int64(BigInt(expiresAt) * 1_000_000n);
      return encodeMessage(RESPONSE, { value, expiresAt }).equals(writer.finish());
    };
    fc.assert(fc.property(fc.nat(20_000), fc.integer({ min: 1, max: 9_223_372_036_854 }), agrees), seeded);
  });

  it('reads what the protobuf library writes, among fields of every type that it does not know', () => {
    const agrees = (value, expiresAt, number, other) => {
      const writer = new BinaryWriter().tag(number, WireType.Varint).int64(other).tag(number, WireType.Bit32).float(1);
      writer
        .tag(3, WireType.Varint)
        .int64(BigInt(expiresAt) * 1_000_000n)
        .tag(number, WireType.Bit64)
        .sfixed64(other);
      writer.tag(1, WireType.LengthDelimited).bytes(value).tag(number, WireType.LengthDelimited).bytes(value);
      expect(decodeMessage(RESPONSE, writer.finish())).toEqual({ value, expiresAt });
    };
    const times = fc.integer({ min: -9_223_372_036_854, max: 9_223_372_036_854 }).filter((time) => time !== 0);
    const [numbers, int64] = [fc.integer({ min: 4, max: 2 ** 29 - 1 }), fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)];
    fc.assert(fc.property(fc.uint8Array({ maxLength: 300 }), times, numbers, int64, agrees), { seed: 1 });
  });

  it('keeps an expiry to the millisecond, and one past 2262 in the future', () => {
    const trip = (expiresAt) => decodeMessage(RESPONSE, encodeMessage(RESPONSE, { expiresAt })).expiresAt;
    expect(trip(1_800_000_000_123)).toBe(1_800_000_000_123);
    expect(new Date(trip(Number.MAX_SAFE_INTEGER)).getUTCFullYear()).toBe(2262);
  });

  it('skips minute_qps and unknown fields, and reads an expiry of 0 as never', () => {
    const body = hex('11 0000000000000040  0a 02 68 69  7a 01 00  18 00');
    expect(decodeMessage(RESPONSE, body)).toEqual({ value: Buffer.from('hi'), expiresAt: Infinity });
  });

  it.each(['0a 05 68 69', '0a', '08 01', '1a 00', '18 80', '00', '0f', '11 00'])('refuses %s', (bytes) => {
    expect(() => decodeMessage(RESPONSE, hex(bytes))).toThrow();
  });
});
