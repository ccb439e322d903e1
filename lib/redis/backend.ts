import { CacheAccess, type Counters } from '../internal.js';
import { Copies } from './copies.js';
import type { Deployment } from './deployment.js';
import { Entries } from './entries.js';
import { tierClosedError } from './errors.js';
import { Freshness } from './freshness.js';
import { Listener } from './listener.js';
import { Names } from './names.js';
import type { Settings } from './options.js';
import type { Router } from './router.js';
import { Tags } from './tags.js';

/** The parts of one tier, and the read of a key that has no local copy, which both `get` and the loads need. */
export class Backend {
  readonly settings: Settings;
  readonly access: CacheAccess;
  readonly counters: Counters;
  readonly router: Router;
  readonly names: Names;
  readonly entries: Entries;
  readonly tags: Tags;
  readonly copies: Copies;
  readonly freshness: Freshness;
  readonly listener: Listener;
  isClosed = false;
  /** The gaps in the listening that came before this tier's connections were made. */
  gapsSeen = 0;

  /** @param router It is connected. */
  constructor(settings: Settings, router: Router, { identity, keyPrefix }: Deployment) {
    const access = new CacheAccess(settings.cache);
    const names = new Names(Buffer.concat([keyPrefix, Buffer.from(settings.prefix)]), router.hasSlots);
    const counters = access.counters(`redis ${identity} ${names.prefix.toString('hex')}`);
    this.settings = settings;
    this.access = access;
    this.counters = counters;
    this.router = router;
    this.names = names;
    this.entries = new Entries(router, names);
    this.tags = new Tags(router, names, this.entries);
    this.copies = new Copies(access, counters.id, settings.timeout / 4);
    this.freshness = new Freshness(counters, settings.maxStaleness);
    this.listener = new Listener(this);
    router.onDemotion = () => this.copies.dropAllSoon();
  }

  checkOpen(): void {
    if (this.isClosed) throw tierClosedError();
    this.access.checkOpen();
  }

  /** Reads a key from Redis, and keeps a local copy if somebody listens for its changes. */
  async fetch(key: string): Promise<Buffer | undefined> {
    this.checkOpen();
    if (!this.freshness.isFresh()) {
      this.listener.start();
      return (await this.entries.read(key))?.value;
    }
    return this.copies.fill(key, () => {
      // The check comes after the fill has begun, so that a gap which it misses drops the copy that is being made.
      this.reconnectAfterGap();
      return this.entries.read(key);
    });
  }

  /** After a gap in the listening, the address may lead to a new master, and older connections to the old one. */
  reconnectAfterGap(): void {
    const gaps = this.freshness.gaps();
    if (gaps !== this.gapsSeen) this.router.reconnect();
    this.gapsSeen = gaps;
  }
}
