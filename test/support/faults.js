// Cuts a write short at a call of the test's choice. An exception under a lock leaves a shard as termination does.
import { Room } from '../../dist/lib/cache/room.js';
import { Store } from '../../dist/lib/cache/store.js';
import { Outbox } from '../../dist/lib/removal/outbox.js';
import { Draft } from '../../dist/lib/shard/draft.js';
import { PagedArray } from '../../dist/lib/shard/paged-array.js';
import { Pages } from '../../dist/lib/shard/pages.js';
import { Ring } from '../../dist/lib/shard/ring.js';
import { Shard } from '../../dist/lib/shard/shard.js';
import { Table } from '../../dist/lib/shard/table.js';

export const CUT = new Error('cut short');

/** The call that throws CUT: the `countdown`-th from now of the method `site`, as in 'Ring.commit'. */
export const fuse = { site: '', countdown: 0 };

/** The methods that have been called so far. */
export const sites = new Set();

function guarded(site, method) {
  return function (...args) {
    sites.add(site);
    if (site === fuse.site && --fuse.countdown === 0) throw CUT;
    return method.apply(this, args);
  };
}

// A thread may also be stopped just after a message has left.
const { postMessage } = BroadcastChannel.prototype;
const afterPost = guarded('BroadcastChannel.posted', () => {});
BroadcastChannel.prototype.postMessage = function (message) {
  postMessage.call(this, message);
  afterPost();
};

for (const { name, prototype } of [Room, Store, Outbox, Draft, PagedArray, Pages, Ring, Shard, Table]) {
  for (const [member, { value, get }] of Object.entries(Object.getOwnPropertyDescriptors(prototype))) {
    if (member === 'constructor') continue;
    const site = `${name}.${member}`;
    Object.defineProperty(prototype, member, get ? { get: guarded(site, get) } : { value: guarded(site, value) });
  }
}
