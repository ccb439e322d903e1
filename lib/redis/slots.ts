// Redis Cluster's arithmetic: which slot a key is in, and which node has the slot.

/** How many hash slots a cluster has. */
export const SLOT_COUNT = 16_384;

const OPEN_BRACE = 0x7b;
const CLOSE_BRACE = 0x7d;
const CRC16_POLYNOMIAL = 0x1021;

const CRC16_TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ CRC16_POLYNOMIAL : crc << 1;
  return crc;
});

const extendCrc = (crc: number, byte: number): number => ((crc << 8) & 0xffff) ^ CRC16_TABLE[(crc >> 8) ^ byte]!;

/** The text in a key's first pair of braces, which then alone decides the slot; `undefined` if there is none. */
export function hashTagOf(key: Buffer): Buffer | undefined {
  const open = key.indexOf(OPEN_BRACE);
  const close = open < 0 ? -1 : key.indexOf(CLOSE_BRACE, open);
  return close > open + 1 ? key.subarray(open + 1, close) : undefined;
}

/** The slot of a key. */
export function slotOf(key: Buffer): number {
  const bytes = hashTagOf(key) ?? key;
  let crc = 0;
  for (let at = 0; at < bytes.length; at++) crc = extendCrc(crc, bytes[at]!);
  return crc % SLOT_COUNT;
}

let numberInSlot: Int32Array | undefined;

/** For each slot, the smallest positive number whose digits hash to it. Names in Redis depend on this choice. */
function findNumbers(): Int32Array {
  const numbers = new Int32Array(SLOT_COUNT);
  for (let number = 1, missing = SLOT_COUNT; missing > 0; number++) {
    const digits = String(number);
    let crc = 0;
    for (let at = 0; at < digits.length; at++) crc = extendCrc(crc, digits.charCodeAt(at));
    if (numbers[crc % SLOT_COUNT] !== 0) continue;
    numbers[crc % SLOT_COUNT] = number;
    missing--;
  }
  return numbers;
}

/** A hash tag, braces included, that puts a key in `slot`. */
export function hashTagFor(slot: number): string {
  numberInSlot ??= findNumbers();
  return `{${numberInSlot[slot]}}`;
}

/** Slots `from` to `to`, both included, and the nodes that have them, as `host:port`. */
export interface SlotRange {
  readonly from: number;
  readonly to: number;
  readonly master: string;
  readonly replicas: readonly string[];
}

/** Splits `host:port`. The host may be an IPv6 address. */
export function splitAddress(address: string): { host: string; port: number } {
  const colon = address.lastIndexOf(':');
  return { host: address.slice(0, colon), port: Number(address.slice(colon + 1)) };
}

/** Completes an address that the node `teller` gave without a host, which means "the host you reached me at". */
export function completeAddress(address: string, teller: string): string {
  return splitAddress(address).host === '' ? splitAddress(teller).host + address : address;
}

type NodeReply = [host: Buffer | null, port: number];

/** Reads the reply of the node `teller` to CLUSTER SLOTS. */
export function parseSlots(reply: unknown, teller: string): SlotRange[] {
  const addressOf = ([host, port]: NodeReply): string => completeAddress(`${host ?? ''}:${port}`, teller);
  return (reply as [number, number, NodeReply, ...NodeReply[]][])
    .map(([from, to, master, ...replicas]) => ({
      from,
      to,
      master: addressOf(master),
      replicas: replicas.map(addressOf),
    }))
    .sort((a, b) => a.from - b.from);
}
