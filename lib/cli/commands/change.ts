/** `del`, `resize` and `unlink`. */
import { BigCache } from '../../index.js';
import { BUSY, type Inspector, messageOf, withoutWaiting } from '../../internal.js';
import { readValue, SWITCH, size, text, UsageError } from '../flags.js';
import { withProgressBar } from '../progress.js';
import { countOf, MIB, sizeText, unescaped, whole } from '../text.js';
import {
  command,
  complete,
  holdersText,
  open,
  print,
  stoppedNotices,
  tryOpen,
  unknownName,
  waiter,
  warn,
} from './command.js';

/** The time between two looks at a resize. */
const LOOK_MS = 100;

export const del = command({
  operands: 'NAME [KEY...]',
  summary: 'Delete keys, a prefix, a tag or everything',
  details: `Give either keys or one kind of flag. The exit code is 1 if no entry matched.
Put -- before keys that start with a dash.

Examples:
  bigcache del shop user:42 user:43
  bigcache del shop --prefix page:/products/`,
  flags: {
    prefix: {
      kind: text('PREFIX', 'the start of a key (for all keys, pass --all)'),
      repeats: true,
      help: 'Delete the keys that start with this; can be repeated',
    },
    tag: { kind: text('TAG', 'a tag'), repeats: true, help: 'Delete the entries with this tag; can be repeated' },
    all: { kind: SWITCH, help: 'Delete every entry' },
  },
  async run({ operands: [name, ...keys], directory, prefix: prefixes, tag: tags, all }) {
    const ways = [keys.length > 0, prefixes.length > 0, tags.length > 0, all].filter(Boolean).length;
    const choices = 'keys, --prefix PREFIX, --tag TAG or --all';
    if (ways !== 1)
      throw new UsageError(ways === 0 ? `nothing to delete; give ${choices}` : `give only one of ${choices}`);
    const inspector = open(name!, directory);
    let deleted: number;
    if (all) deleted = await deleteAll(inspector);
    else if (tags.length > 0) deleted = await deleteTags(inspector, tags);
    else if (prefixes.length > 0) deleted = await deletePrefixes(inspector, prefixes);
    else deleted = await deleteKeys(inspector, keys);
    if (deleted === 0 && !all) {
      const what = tags.length > 0 ? 'entry with the tag' : prefixes.length > 0 ? 'key that starts with' : 'key';
      throw new Error(`nothing was deleted, as "${name}" has no ${what} ${quoted([...keys, ...prefixes, ...tags])}`);
    }
    await print(`Deleted ${countOf(deleted)}.`);
  },
});

const quoted = (words: readonly string[]): string => words.map((word) => `"${word}"`).join(' or ');

async function deleteKeys(inspector: Inspector, keys: readonly string[]): Promise<number> {
  const deleted = new Set<string>();
  const onFound = (found: string[]): void => {
    for (const key of found) deleted.add(key);
  };
  await complete(inspector, inspector.removeKeys(new Set(keys)), { label: 'Deleting', onFound });
  // A key that is not there as it was typed may be in the form that `keys` prints.
  const others = keys.filter((key) => !deleted.has(key) && unescaped(key) !== key).map(unescaped);
  if (others.length > 0)
    await complete(inspector, inspector.removeKeys(new Set(others)), { label: 'Deleting', onFound });
  const missing = keys.filter((key) => !deleted.has(key) && !deleted.has(unescaped(key)));
  if (deleted.size > 0 && missing.length > 0) warn(`there was no key ${quoted(missing)}`);
  return deleted.size;
}

function deletePrefixes(inspector: Inspector, prefixes: readonly string[]): Promise<number> {
  const steps = inspector.removeWhere((key) => prefixes.some((prefix) => key.startsWith(prefix)));
  return complete(inspector, steps, { label: 'Deleting' });
}

/** An invalidation does not know how many entries it hides, so they are counted first. That shows up a misspelled tag. */
async function deleteTags(inspector: Inspector, tags: readonly string[]): Promise<number> {
  const steps = inspector.describeAll((entry) => entry.tags().find((tag) => tags.includes(tag)));
  const count = await complete(inspector, steps, { label: 'Counting' });
  for (const wait = waiter(inspector); withoutWaiting(() => inspector.cache.invalidateTags(tags)) === BUSY; )
    await wait();
  return count;
}

async function deleteAll(inspector: Inspector): Promise<number> {
  // `reset` would wait for a stopped holder without a word, and deaf to Ctrl-C.
  for (const wait = waiter(inspector); (await inspector.stoppedHolders()).length > 0; ) await wait();
  const entries = inspector.cache.len();
  await withProgressBar('Deleting', async (onProgress) => {
    onProgress({ done: 0, total: 1, entries });
    inspector.cache.reset();
  });
  return entries;
}

export const resize = command({
  operands: 'NAME SIZE',
  summary: "Change a cache's cap while it is in use",
  details: `A SIZE is like 512MB or 1.5GB, in powers of 1,024; a bare number is MiB.
The entries stay. If they no longer fit, the cache's policy evicts.
If this command is interrupted, the cache's holders finish the change.

Example:
  bigcache resize shop 2GB`,
  flags: {},
  async run({ operands: [name, sizeOperand], directory }) {
    const hardMaxCacheSize = readValue('SIZE', size(MIB, 1), sizeOperand!);
    const inspector = open(name!, directory);
    const { cache } = inspector;
    if (inspector.isOlder) {
      throw new Error(`"${name}" is of an older release, which cannot resize it; upgrade the application first`);
    }
    const before = { cap: cache.info().config.hardMaxCacheSize, entries: cache.len() };
    await withProgressBar('Resizing', async (onProgress) => {
      const told = new Set<string>();
      const timer = setInterval(async () => {
        onProgress({ done: inspector.changeDone ?? 0, total: 1 });
        for (const notice of await stoppedNotices(inspector)) {
          if (!told.has(notice)) warn(`waiting, as ${notice}`);
          told.add(notice);
        }
      }, LOOK_MS);
      await cache.reconfigure({ hardMaxCacheSize }).finally(() => clearInterval(timer));
    });
    const [from, to] = [before.cap, hardMaxCacheSize].map((cap) => sizeText(cap * MIB));
    await print(
      before.cap === hardMaxCacheSize
        ? `"${name}" has a cap of ${to} already.`
        : `Resized "${name}" from ${from} to ${to}. It has ${countOf(cache.len())}, and had ${whole(before.entries)}.`,
      `The config in your code has not changed. Set hardMaxCacheSize: ${hardMaxCacheSize} there too, or the old size`,
      'comes back after a reboot, or as soon as a process opens the cache with reconfigure: true.',
    );
  },
});

export const unlink = command({
  operands: 'NAME',
  summary: 'Remove a cache and free its memory',
  details: `It refuses while processes have the cache open. With --force they go on with it, and keep its
memory until they end, while a process that opens the name later gets a new, empty cache.`,
  flags: { force: { kind: SWITCH, help: 'Remove it even if it is in use' } },
  async run({ operands: [name], directory, force }) {
    let holders = 'none';
    try {
      const inspector = tryOpen(name!, directory);
      if (inspector !== undefined) holders = holdersText(inspector);
      inspector?.cache.close();
    } catch (error) {
      if (/not a cache|another user|symbolic link/.test(messageOf(error))) throw error;
      // A cache that cannot be looked into, such as a newer release's, may be in use.
      if (!force) throw new Error(`${messageOf(error)}; if it is a cache, --force unlinks it unseen`);
    }
    if (holders !== 'none' && !force) {
      throw new Error(`"${name}" is in use (holders: ${holders}); stop those processes first, or pass --force`);
    }
    if (!BigCache.unlink(name!, { directory })) throw unknownName(name!, directory);
    const remark = holders === 'none' ? '' : ` Its memory is freed when its holders (${holders}) have ended.`;
    await print(`Unlinked "${name}".${remark}`);
  },
});
