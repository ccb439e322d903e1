// A process of the demo. It opens the cache by its name, and answers each phase that it is sent with its tally.
import { BigCache } from 'bigcache';
import { type Phase, takeSteps } from './work.js';

const name = process.argv[2]!;
const cache = BigCache.open(name);

/** A phase may have no end, so the child must not outlive a parent that was killed. It cleans up in its place. */
function followParent(): never {
  BigCache.unlink(name);
  process.exit(1);
}

// The parent may have died while this module was loading.
if (!process.connected) followParent();
process.on('disconnect', followParent);
process.on('message', async (phase: Phase) => process.send!(await takeSteps(cache, phase, new Int32Array(1))));
