// While a slot moves, Redis refuses a command on several keys unless one node has them all, and a lease or label is
// usually absent. These do the work of the scripts one key at a time. Their order makes a race end in a miss, never in
// a value that an invalidation should have removed. Each gives what its script gives.
import type { Command } from './client.js';
import type { EntryNames } from './names.js';
import type { Router } from './router.js';
import { DELETE_IF, lifetime, SWAP } from './scripts.js';

/** Whether the change was made, and the label that it removed, or `null`. */
export type Outcome = [done: number, label: unknown];

const expiry = (ttl: number): Command => (ttl === Infinity ? [] : ['PX', lifetime(ttl)]);

async function textOf(router: Router, name: Buffer): Promise<string> {
  return String((await router.ask(name, ['GET', name])) ?? '');
}

/** WRITE without a lease. */
export async function write(
  router: Router,
  names: EntryNames,
  bytes: Buffer,
  ttl: number,
  label: string,
): Promise<Outcome> {
  await router.ask(names.lease, ['DEL', names.lease]);
  // The old value goes before its label does, or a failure in between would put it out of reach of its tags.
  if ((await textOf(router, names.label)) !== '') await router.ask(names.value, ['DEL', names.value]);
  const old = await SWAP.run(router, [names.label], label, lifetime(ttl));
  await router.ask(names.value, ['SET', names.value, bytes, ...expiry(ttl)]);
  // Another write, or an invalidation, took the label in between.
  if (label !== '' && (await textOf(router, names.label)) !== label) await DELETE_IF.run(router, [names.value], bytes);
  return [1, old];
}

/** WRITE under the lease `token`. */
export async function writeLeased(
  router: Router,
  names: EntryNames,
  bytes: Buffer,
  ttl: number,
  label: string,
  token: string,
): Promise<Outcome> {
  const add = async (name: Buffer, content: string | Buffer): Promise<boolean> =>
    (await router.ask(name, ['SET', name, content, 'NX', ...expiry(ttl)])) !== null;
  if ((await textOf(router, names.lease)) !== token) return [0, null];
  if (label !== '' && !(await add(names.label, label))) return [0, null];
  if (await add(names.value, bytes)) {
    // Every write and invalidation takes the lease first, so if it is still ours, none came in between.
    if (await DELETE_IF.run(router, [names.lease], token)) return [1, null];
    await DELETE_IF.run(router, [names.value], bytes);
  }
  await DELETE_IF.run(router, [names.label], label);
  return [0, null];
}

/** REMOVE. */
export async function remove(router: Router, names: EntryNames): Promise<Outcome> {
  await router.ask(names.lease, ['DEL', names.lease]);
  const removed = (await router.ask(names.value, ['DEL', names.value])) as number;
  const old = await SWAP.run(router, [names.label], '', '0');
  // The label may be that of a write in between, whose value must not stay without it.
  if (old !== null) await router.ask(names.value, ['DEL', names.value]);
  return [removed, old];
}

/** REVOKE. */
export async function revoke(router: Router, names: EntryNames, token: string): Promise<Outcome> {
  const ended = (await DELETE_IF.run(router, [names.lease], token)) as number;
  if (!(await textOf(router, names.label)).startsWith(token)) return [ended, null];
  return [1, (await remove(router, names))[1]];
}
