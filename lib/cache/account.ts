import type { Block, Blocks } from './blocks.js';

// The counts in an account's block.
const ITEMS = 0;
const BYTES = 1;
const EVICTIONS = 2;

/** Adds to an account's figures. Writers in different shards share it, hence the atomics. */
export function book(blocks: Blocks, account: number, items: number, bytes: number, evictions: number): void {
  const { counts } = blocks.at(account - 1);
  Atomics.add(counts, ITEMS, BigInt(items));
  Atomics.add(counts, BYTES, BigInt(bytes));
  if (evictions !== 0) Atomics.add(counts, EVICTIONS, BigInt(evictions));
}

/** Figures on the entries that are written with it, over all threads. An entry lost in a recovery stays counted. */
export class Account {
  /** What its entries hold; never 0. */
  readonly id: number;
  private readonly block: Block;

  constructor(engine: { readonly blocks: Blocks }, name: string) {
    this.block = engine.blocks.claim(`account ${name}`);
    this.id = this.block.index + 1;
  }

  get items(): number {
    return this.read(ITEMS);
  }

  /** The lengths of the keys and the values. */
  get bytes(): number {
    return this.read(BYTES);
  }

  get evictions(): number {
    return this.read(EVICTIONS);
  }

  private read(count: number): number {
    return Math.max(0, Number(Atomics.load(this.block.counts, count)));
  }
}
