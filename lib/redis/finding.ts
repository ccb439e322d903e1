/** The result of a shared load. */
export interface Finding {
  readonly value: Buffer | undefined;
  /** It takes account of every change made in Redis before this time, on the monotonic clock. */
  readonly asOf: number;
}

// Between threads a finding travels as bytes.
const AS_OF = 0;
const HAS_VALUE = 8;
const VALUE = 16;

export function packFinding({ value, asOf }: Finding): Buffer {
  const header = Buffer.alloc(VALUE);
  header.writeDoubleLE(asOf, AS_OF);
  header[HAS_VALUE] = Number(value !== undefined);
  return value === undefined ? header : Buffer.concat([header, value]);
}

export function unpackFinding(bytes: Buffer): Finding {
  return { value: bytes[HAS_VALUE] ? bytes.subarray(VALUE) : undefined, asOf: bytes.readDoubleLE(AS_OF) };
}
