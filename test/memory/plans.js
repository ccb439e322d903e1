// Shared by the tests of this folder and by the processes and threads that they start.
import { attachFile, openFile } from '../../dist/lib/internal.js';

export const MIB = 2 ** 20;
const CONTROL = { offset: 16_384, bytes: 4096 };
export const PARTS = [
  { offset: 2 * MIB, bytes: 4 * MIB },
  { offset: 6 * MIB, bytes: 1024 * MIB },
];

/** Makes a cache with this description, and accepts only one that has it. `replaced` is what its last cache replaced. */
export function plan(name = 'first', more = {}) {
  const description = JSON.stringify(name);
  const self = {
    make(replaced) {
      self.replaced = replaced?.refusal;
      return { description, control: CONTROL, fileBytes: 1030 * MIB, roomBytes: 4 * MIB, ...more };
    },
    check: (found) => (found === description ? undefined : new Error(`${JSON.parse(found)} is not ${name}`)),
    readOlder: () => undefined,
  };
  return self;
}

const withViews = (memory) => ({
  memory,
  words: new Int32Array(memory.control, CONTROL.offset + 64, 16),
  region: memory.region(PARTS[0], false),
});

export function open(path, chosen = plan()) {
  const { memory, description } = openFile(path, chosen);
  return { ...withViews(memory), description: JSON.parse(description), replaced: chosen.replaced };
}

export const attach = (shared) => withViews(attachFile(shared));
