import { expect } from 'vitest';

// By itself, `toEqual` walks two buffers as it would any objects, which takes about a second for each MiB.
expect.addEqualityTesters([(a, b) => (Buffer.isBuffer(a) && Buffer.isBuffer(b) ? a.equals(b) : undefined)]);
