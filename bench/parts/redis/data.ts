/** What the benchmark's keys start with in Redis. */
export const PREFIX = 'bench:';

const VALUE_BYTES = 100;

/** The value of the key with this id. Each of its bytes is the id's lowest. */
export function bytesOf(id: number): Buffer {
  return Buffer.alloc(VALUE_BYTES, id & 0xff);
}

/** Milliseconds on a clock that all processes of the machine share. */
export function now(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}
