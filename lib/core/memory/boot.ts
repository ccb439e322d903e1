/** Tells one run of the operating system from the next. */
import { statfsSync } from 'node:fs';
import { uptime } from 'node:os';
import { system } from './system.js';

export interface Boot {
  readonly id: string | undefined;
  readonly time: number;
}

/** How far two estimates of the time of one boot may lie apart, in milliseconds. */
const BOOT_TIME_TOLERANCE = 5000;
/** The types that Linux reports for tmpfs and ramfs. */
const MEMORY_FILE_SYSTEMS = [0x01021994, 0x858458f6];

/** A sandbox may deny any of the calls here. */
function attempt<Result>(call: () => Result): Result | undefined {
  try {
    return call();
  } catch {
    return undefined;
  }
}

export function thisBoot(): Boot {
  // Node's monotonic clock starts at the boot too. If it has stood still since, a sound cache is taken for an old one.
  const seconds = attempt(uptime) ?? process.hrtime()[0];
  const id = attempt(() => system.bootId?.());
  return { id, time: Date.now() - 1000 * seconds };
}

/** A file on a disk outlasts a reboot, but then each of its pages may be of another age. */
export function isFromThisBoot(boot: Boot, path: string): boolean {
  // A file in memory cannot be older than this boot, even if a container shows a boot id of its own.
  if (process.platform === 'linux' && attempt(() => MEMORY_FILE_SYSTEMS.includes(statfsSync(path).type))) return true;
  const now = thisBoot();
  return boot.id && now.id ? boot.id === now.id : Math.abs(boot.time - now.time) < BOOT_TIME_TOLERANCE;
}
