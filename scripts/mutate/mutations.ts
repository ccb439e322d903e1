/** One deliberate fault in the built library. */
export interface Mutation {
  readonly name: string;
  /** Under dist/lib. */
  readonly file: string;
  /** Must match. Each match is replaced. */
  readonly pattern: RegExp;
  readonly replacement: string;
  /** The files under test/core that must notice. */
  readonly tests: readonly string[];
}

type Edit = Pick<Mutation, 'pattern' | 'replacement'>;

/** Makes a function or method return this expression at once. */
const returns = (name: string, expression: string): Edit => ({
  pattern: new RegExp(`^\\s*(?:export )?(?:function )?${name}\\([^()]*\\) \\{$`, 'gm'),
  replacement: `$& return ${expression};`,
});

const swaps = (pattern: RegExp, replacement: string): Edit => ({ pattern, replacement });

const mutation = (name: string, file: string, edit: Edit, ...tests: string[]): Mutation => ({
  name,
  file,
  ...edit,
  tests,
});

/** Each name starts with the part that it breaks. */
export const MUTATIONS: readonly Mutation[] = [
  mutation(
    'lock: a writer does not wait for the holder',
    'shard/lock.js',
    returns('contend', 'this.header[LOCK] & (SEQUENCE << 1)'),
    'lock',
  ),
  mutation('lock: a slow holder is taken for dead', 'threads/liveness.js', returns('hasEnded', 'true'), 'lock'),
  mutation('lock: a dead writer is not cleaned up after', 'shard/recovery.js', returns('rebuild', ''), 'recovery'),
  mutation('recheck: there is none', 'shard/lock.js', returns('validate', 'true'), 'optimistic-read'),
  mutation(
    'recheck: it trusts a sequence number that has come round',
    'shard/lock.js',
    swaps(/ && version === this\.version/g, ''),
    'optimistic-read',
  ),
  mutation(
    'recheck: a read starts during a write',
    'shard/lock.js',
    swaps(/return \(word & WRITING\) === 0;/g, 'return true;'),
    'optimistic-read',
  ),
  mutation(
    'recheck: an unchecked length sizes an allocation',
    'cache/reader.js',
    swaps(/length <= MAX_SLAB_VALUE/g, 'true'),
    'optimistic-read',
  ),
  mutation('key: the hash alone decides', 'shard/table.js', returns('holds', 'true'), 'index'),
  mutation('key: only lengths are compared', 'shard/copy.js', returns('equalsWords', 'true'), 'index'),
  mutation('key: the same, for a plain entry', 'shard/table.js', swaps(/difference === 0/g, 'true'), 'index'),
  mutation(
    'key: lengths are not compared',
    'shard/table.js',
    swaps(/\(meta & KEY_SHAPE\) !== key\.shape/g, 'false'),
    'index',
  ),
  mutation('expiry: nothing expires', 'shard/entry.js', swaps(/deadline <= now/g, 'false'), 'expiry'),
  mutation('expiry: the rule is 1 ms late', 'shard/entry.js', swaps(/deadline <= now/g, 'deadline < now'), 'expiry'),
  mutation('expiry: reads are 1 ms late', 'cache/reader.js', swaps(/deadline <= now/g, 'deadline < now'), 'expiry'),
  mutation('expiry: the sweep is 1 ms late', 'shard/sweep.js', swaps(/due <= now/g, 'due < now'), 'expiry'),
  mutation('expiry: the sweep is 1 ms early', 'shard/sweep.js', swaps(/<= now/g, '<= now + 1'), 'expiry'),
  mutation('tags: an invalidation hides nothing', 'tags/invalidations.js', returns('search', 'false'), 'tags'),
  mutation(
    'expiry: an entry returns when the clock goes back',
    'shard/entry.js',
    swaps(/ \|\| \(meta & LAPSED\) !== 0/g, ''),
    'expiry',
  ),
  mutation('tags: the purge forgets records too early', 'shard/sweep.js', returns('purge', 'true'), 'tags'),
  mutation(
    'tags: an invalidated entry may move behind the purge',
    'shard/shard.js',
    swaps(/(const stale = due <= this\.now) \|\| .*;/g, '$1;'),
    'purge',
  ),
  mutation(
    'callbacks: a report that is posted twice is heard twice',
    'removal/listener.js',
    swaps(/serial \+ i < this\.expected\[shard\]/g, 'false'),
    'recovery',
  ),
  mutation('loads: a write does not overtake a load', 'cache/lease.js', returns('dropLease', ''), 'loading'),
];
