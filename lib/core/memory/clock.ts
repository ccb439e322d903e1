/** The machine's monotonic clock. Threads and processes compare its times, so every runtime has to read the same one. */
import { readFileSync } from 'node:fs';

/** Gives milliseconds. */
type Clock = () => number;

interface BunFfi {
  dlopen(path: string, functions: object): { symbols: { clock_gettime(id: number, time: BigInt64Array): number } };
}

/** Taken early, before a test's fake timers can replace it. */
const { hrtime } = process;
/** The C library, and the number of the clock that Node's `hrtime` reads. */
const POSIX_CLOCKS: Readonly<Record<string, [library: string, id: number]>> = {
  linux: ['libc.so.6', 1],
  darwin: ['libSystem.B.dylib', 4],
};

/** A container may see the machine's monotonic clock shifted, and Linux says by how many milliseconds. */
function readShift(): number {
  try {
    const offsets = readFileSync('/proc/self/timens_offsets', 'utf8');
    const [, seconds, nanoseconds] = /monotonic +(\S+) +(\S+)/.exec(offsets)!;
    return Number(seconds) * 1000 + Number(nanoseconds) / 1e6;
  } catch {
    return 0;
  }
}

function nodeClock(shift: number): Clock {
  return () => {
    const [seconds, nanoseconds] = hrtime();
    return seconds * 1000 + nanoseconds / 1e6 - shift;
  };
}

function bunClock(shift: number): Clock {
  const [library, id] = POSIX_CLOCKS[process.platform]!;
  const ffi = process.getBuiltinModule('bun:ffi') as BunFfi;
  const { clock_gettime } = ffi.dlopen(library, { clock_gettime: { args: ['i32', 'ptr'] } }).symbols;
  const time = new BigInt64Array(2);
  return () => {
    clock_gettime(id, time);
    return Number(time[0]) * 1000 + Number(time[1]) / 1e6 - shift;
  };
}

export function machineClock(): Clock {
  // In Bun and Deno, `hrtime` starts anew in each thread.
  if (!process.versions.bun && !process.versions.deno) return nodeClock(readShift());
  try {
    return bunClock(readShift());
  } catch {
    // The threads and processes of one runtime agree on this.
    return () => performance.timeOrigin + performance.now();
  }
}
