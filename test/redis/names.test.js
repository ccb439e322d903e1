import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Names } from '../../lib/redis/names.ts';
import { completeAddress, hashTagFor, parseSlots, SLOT_COUNT, slotOf } from '../../lib/redis/slots.ts';
import { decodeText, encodeText } from '../../lib/wtf8.ts';

const unit = fc.constantFrom(...'a{}\0é퀀\ufffd\ufeff', '\ud800', '\udbff', '\udc00', '\udfff');
const anyText = fc.string({ unit });

test('any string survives the way to Redis and back, and a well-formed one travels as UTF-8', () => {
  const property = fc.property(anyText, (text) => {
    expect(decodeText(encodeText(text))).toBe(text);
    expect(encodeText(text).equals(Buffer.from(text))).toBe(text.isWellFormed());
  });
  fc.assert(property, { seed: 7, numRuns: 2000 });
});

test('slots follow the cluster specification', () => {
  const slot = (key) => slotOf(Buffer.from(key));
  expect(slot('123456789')).toBe(0x31c3);
  expect([slot('{user}.a'), slot('x{user}{b}'), slot('a{{user}}')]).toEqual([
    slot('user'),
    slot('user'),
    slot('{user'),
  ]);
  expect(slot('a{}{user}')).not.toBe(slot('user'));
  const misplaced = Array.from({ length: SLOT_COUNT }, (_, at) => at).filter((at) => slot(hashTagFor(at)) !== at);
  expect(misplaced).toEqual([]);
});

test('a key’s lease and label are in its slot, whatever braces it has', () => {
  const property = fc.property(fc.constantFrom('', 'p:', '}', '{p}:'), anyText, (prefix, key) => {
    const { value, lease, label } = new Names(Buffer.from(prefix), true).entry(key);
    expect([slotOf(lease), slotOf(label)]).toEqual([slotOf(value), slotOf(value)]);
  });
  fc.assert(property, { seed: 7, numRuns: 2000 });
});

test('a node that names no host means the one it was reached at', () => {
  expect(completeAddress(':7001', '::1:7000')).toBe('::1:7001');
  expect(parseSlots([[0, 9, [null, 7001], [Buffer.from('b'), 7002]]], 'a:7000')).toEqual([
    { from: 0, to: 9, master: 'a:7001', replicas: ['b:7002'] },
  ]);
});
