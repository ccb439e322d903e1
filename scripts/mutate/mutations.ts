/** What to look for, which must be there, and what takes the place of each match. */
type Edit = readonly [pattern: string | RegExp, replacement: string];

/** One deliberate fault in the source. */
export interface Mutation {
  readonly name: string;
  /** Under lib/core/. */
  readonly file: string;
  readonly edit: Edit;
  /** The file under test/ that must notice, and a pattern for the names of its tests that are run. */
  readonly testFile: string;
  readonly testName: string;
}

/** Makes a function or method return this expression at once. */
const returns = (name: string, expression = ''): Edit => [
  new RegExp(`^\\s*(?:export |private )?(?:function )?#?${name}\\([^()]*\\): [^{;]+ \\{$`, 'gm'),
  `$& return ${expression};`,
];

const without = (text: string | RegExp): Edit => [text, ''];

/** Has the statement that starts with `second` run before the one that starts with `first`. */
const inTurn = (first: RegExp, second: RegExp): Edit => [
  new RegExp(`^( *${first.source}.*\\n)([^]*?)^( *${second.source}.*\\n)`, 'gm'),
  '$3$1$2',
];

/** The faults that one test file must notice. */
const noticedBy = (testFile: string, rows: [name: string, file: string, edit: Edit, testName: string][]): Mutation[] =>
  rows.map(([name, file, edit, testName]) => ({ name, file, edit, testFile, testName }));

/** Each name starts with the part that it breaks. */
// biome-ignore format: one fault a line reads as a table
export const MUTATIONS: readonly Mutation[] = [
  ...noticedBy('core/lock', [
    ['lock: a writer does not wait for the holder', 'shard/lock.ts', returns('contend', 'this.#header[LOCK] & (SEQUENCE << 1)'), 'keeps its lock from a set'],
    ['lock: a slow holder is taken for dead', 'memory/liveness.ts', returns('hasEnded', 'true'), 'keeps its lock from a set'],
  ]),
  ...noticedBy('core/optimistic-read', [
    ['recheck: there is none', 'shard/lock.ts', returns('validate', 'true'), '^getWithInfo does not return'],
    ['recheck: it trusts a sequence number that has come round', 'shard/lock.ts', without(' && version === this.#version'), '^getWithInfo nor after'],
    ['recheck: a read starts during a write', 'shard/lock.ts', ['return (word & WRITING) === 0;', 'return true;'], '^getWithInfo waits'],
    ['recheck: a read ignores it', 'shard/read.ts', ['? length : TORN', '? length : length'], '^get does not return'],
    ['recheck: an unchecked length sizes an allocation', 'shard/read.ts', ['hasLock || shard.lock.validate()', 'true'], '^get allocates nothing'],
  ]),
  ...noticedBy('core/index', [
    ['key: the hash alone decides', 'shard/table.ts', returns('holds', 'true'), 'gives 0 every key'],
    ['key: only lengths are compared', 'shard/copy.ts', returns('equalsWords', 'true'), 'end of a page'],
    ['key: the same, within a page', 'shard/key.ts', returns('isAt', 'true'), 'same hash and length'],
    ['key: the same, on the fast paths', 'shard/key.ts', without(' && this.isAt(words, (entry + PLAIN_WORDS) | 0)'), 'same hash and length'],
    ['key: lengths are not compared', 'shard/table.ts', ['shapeOf(meta) !== key.shape', 'false'], 'gives 0 every key'],
  ]),
  ...noticedBy('core/expiry', [
    ['expiry: nothing expires', 'shard/entry.ts', ['deadline <= now', 'false'], '.'],
    ['expiry: the rule is 1 ms late', 'shard/entry.ts', ['deadline <= now', 'deadline < now'], '.'],
    ['expiry: the fast path of a read ignores it', 'cache/reader.ts', ['!isUsual || hasJustExpired(operation)', '!isUsual'], '.'],
    ['expiry: the sweep is 1 ms late', 'shard/maintenance.ts', ['due <= now', 'due < now'], '.'],
    ['expiry: the sweep is 1 ms early', 'shard/maintenance.ts', [/<= (shard\.)?now/g, '$& + 1'], '.'],
    ['expiry: an entry returns when the clock goes back', 'shard/shard.ts', ['|= layout.LAPSED', '|= 0'], '.'],
  ]),
  ...noticedBy('core/tags', [
    ['tags: an invalidation hides nothing', 'tags/invalidations.ts', returns('search', 'false'), 'a miss for every call'],
  ]),
  ...noticedBy('core/purge', [
    ['tags: the purge forgets records too early', 'shard/maintenance.ts', returns('purge', 'true'), 'outlives a purge'],
    ['tags: an invalidated entry may move behind the purge', 'shard/shard.ts', without(' || this.isInvalid(entry)'), 'from the window'],
  ]),
  ...noticedBy('core/versions', [
    ['versions: an entry that was seen expired keeps it', 'shard/shard.ts', [/this\.raiseVersionOf\(entry\);(\s*this\.arena\.words)/g, '$1'], 'clock goes back'],
    ['versions: a reader does not ask writers to keep them', 'cache/versioned.ts', without('control.raise(VERSIONED);'), 'until a view asks'],
  ]),
  ...noticedBy('core/looking-inside', [
    ['loads: one may end behind the walk of deletePrefix', 'cache/iterate.ts', without('engine.run(() => shard.write(NO_TIME, endLoadsWhere, hasPrefix));'), 'no load that began before'],
  ]),
  ...noticedBy('load/loading', [
    ['loads: a write does not overtake a load', 'load/lease-record.ts', returns('dropLease'), '.'],
  ]),
  ...noticedBy('core/recovery', [
    ['commit: an entry joins its ring before it is written', 'shard/shard.ts', inTurn(/draft\.write\(/, /ring\.commit\(/), '^an insert can'],
    ['commit: an entry joins its ring by a plain store', 'shard/ring.ts', ['Atomics.store(this.header, this.base + TAIL, end)', 'this.header[this.base + TAIL] = end'], '^an insert can'],
    ['commit: an entry is live while it is overwritten', 'shard/shard.ts', inTurn(/this\.accounting\.retire\(entry, RemoveReason\.Replaced/, /(?:draft\.writeBody|words\[entry \+ layout\.VALUE_LENGTH\] =)/), '^an (overwrite|append) in place'],
    ['commit: a change in place ends with a plain store', 'shard/shard.ts', ['Atomics.store(words, entry + META, meta);', 'words[entry + META] = meta;'], '^an overwrite in place'],
    ['commit: the fast path joins the ring by a plain store', 'shard/ring.ts', ['Atomics.store(header, base + TAIL, entry + size)', 'header[base + TAIL] = entry + size'], 'insert by the fast path'],
    ['commit: the fast path overwrites a live entry', 'shard/plain.ts', ['old | layout.DEAD', 'old'], 'overwrite by the fast path'],
    ['commit: the fast path counts an eviction that it has not made', 'shard/ring.ts', ['Atomics.store(words, entry + META, meta | DEAD)', 'words[entry + META]! |= DEAD'], 'eviction by the fast path'],
    ['commit: an entry is live between the halves of its deadline', 'shard/shard.ts', ['Atomics.or(words, entry + META, DEAD)', 'words[entry + META]'], '^a new deadline'],
    ['commit: a removal is reported before it is made', 'shard/accounting.ts', [/Atomics\.or\((this\.#shard\.arena\.words), (entry \+ layout\.META), layout\.DEAD\)([\s\S]*?else this\.#shard\.totals.*)/g, '$1[$2]$3 $1[$2] |= layout.DEAD;'], '^a delete can'],
    ['commit: a page is freed with no fence after it has left its ring', 'shard/ring.ts', inTurn(/const previous = this\.previous\(page\)/, /fence\(\)/), 'spans pages|^a delete'],
    ["commit: a ring's pages are freed before it is empty", 'shard/ring.ts', inTurn(/Atomics\.store\(this\.header, this\.base \+ TAIL, 0/, /for \(const page of pages\) this\.free/), '^a reset can'],
    ['commit: an array has its length before its pages', 'shard/pages.ts', inTurn(/for \(let i = directory\.length/, /Atomics\.store\(header, field \+ LENGTH/), 'first write of all'],
    ["commit: a tag's old record goes before the new one is there", 'tags/invalidations.ts', inTurn(/shard\.insert\(internal/, /if \(old !== 0\) shard\.remove/), 'has a record'],
    ["commit: a tag's record is ahead of the counter", 'tags/invalidations.ts', inTurn(/totals\[TAG_VERSION\] = /, /shard\.insert\(internal/), '^an invalidation can'],
    ['commit: a purge has its goal before its position', 'tags/invalidations.ts', inTurn(/header\[PURGE_POSITION\] = 0/, /totals\[PURGE_GOAL\] = /), '^a purge'],
    ['commit: a purge has no fence between position and goal', 'tags/invalidations.ts', without('fence();'), '^a purge'],
    ['recovery: there is none', 'shard/recovery.ts', returns('recover', '0'), '^an insert can'],
    ['recovery: an entry that was moving stays twice', 'shard/recovery.ts', ['mayBeTwice && table.find(key) !== 0', 'false'], 'move under fifo'],
    ['recovery: a removal that was reported counts as lost', 'shard/recovery.ts', ['shard.outbox.recover()', '0 * shard.outbox.recover()'], '^a delete can'],
    ['recovery: the purge skips the rest of the shard', 'shard/recovery.ts', without('totals[field.PURGED_TO] = 0;'), '^a purge'],
    ['recovery: old views of a resized index are trusted', 'shard/shard.ts', ['if (current === this.layout) return;', 'if (damaged && current === this.layout + 1) return void recover(this); $&'], 'growth of the index'],
    ["recovery: an arena's free list is trusted", 'shard/arena.ts', without('if (damaged) this.rebuildFreeList();'), 'growth of the arena'],
    ['recovery: messages and outbox share their pages', 'cache/shard-set.ts', [/(outboxBorrower:) firstBorrower \+ index/g, '$1 count + 1'], '^a message'],
    ['versions: an overwrite, an append, a new deadline and a removal leave them', 'shard/shard.ts', returns('raiseVersionOf'), '^a delete can'],
    ['versions: an overwrite raises it too late', 'shard/shard.ts', [/(this\.raiseVersionOf\(entry\);)(\s*this\.accounting\.retire\(entry, RemoveReason\.Replaced.*)/g, '$2 $1'], '^an overwrite in place can'],
    ['versions: a new deadline leaves it', 'shard/shard.ts', [/this\.raiseVersionOf\(entry\);(\s*\/\/ A deadline)/g, '$1'], '^a new deadline'],
    ['versions: the fast path raises it too late', 'shard/plain.ts', inTurn(/raiseVersion\(shard\.control, key/, /Atomics\.store\(words, entry \+ layout\.META, old/), 'overwrite by the fast path'],
    ['versions: an eviction by the fast path leaves it', 'shard/plain.ts', without('raiseVersion(shard.control, runHashes[i]!);'), 'eviction by the fast path'],
    ['versions: an entry that may be lost in a move keeps it', 'shard/shard.ts', without('raiseVersion(this.control, hash);'), 'by private memory'],
    ['versions: a reset leaves them', 'shard/versions.ts', returns('raiseAllVersions'), '^a reset can'],
    ['recovery: a dead thread keeps its locks', 'threads/registry.ts', without('breakLock(header, slot)'), '^an insert can'],
  ]),
];
