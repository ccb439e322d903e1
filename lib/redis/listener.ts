import { AsyncResource } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { closedError, hasCode, monotonicNow } from '../internal.js';
import type { Backend } from './backend.js';
import { Connection, type Endpoint } from './connection.js';
import { ConnectionError, ignore, tierClosedError } from './errors.js';
import { parseSlots } from './slots.js';

/** How many heartbeats are sent in each `maxStaleness`. */
const BEATS_IN_BOUND = 4;
/** A listener stops after this many heartbeats in a row at which it was not needed. */
const SPARE_BEATS = 40;
const FIRST_RETRY_MS = 10;
const LAST_RETRY_MS = 500;

/**
 * Receives every change under the prefix from every master, and drops the local copies. Redis answers a connection in
 * order, so a reply to a heartbeat, from a server that says it is a master, proves that all changes made before the
 * heartbeat was sent have arrived.
 */
export class Listener {
  readonly #backend: Backend;
  readonly #warn: (message: string) => void;
  #connections: Connection[] = [];
  /** Aborted, with the reason, when the present set of connections is given up. */
  #session = new AbortController();
  /**
   * Set once a session has confirmed a heartbeat. If that session breaks, its server may have lost the master's role
   * unnoticed, so the next session must drop all copies.
   */
  #mustDropAll = false;
  #running = false;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.#warn = AsyncResource.bind((message: string) => backend.access.logger.warn(`bigcache: ${message}`));
  }

  /** Listens from now on, through any failure. `onAttempt` is told of each heartbeat, and of each failure. */
  start(onAttempt: (error?: Error) => void = ignore): void {
    if (this.#running || this.#backend.isClosed) return;
    this.#running = true;
    void this.#run(onAttempt);
  }

  close(): void {
    this.#end(tierClosedError());
  }

  async #run(onAttempt: (error?: Error) => void): Promise<void> {
    let pause = FIRST_RETRY_MS;
    const onBeat = (): void => {
      pause = FIRST_RETRY_MS;
      onAttempt();
    };
    while (!this.#backend.isClosed) {
      this.#session = new AbortController();
      try {
        await this.#listen(onBeat);
        this.#end(tierClosedError());
        break;
      } catch (error) {
        this.#end(error as Error);
        const reason: Error = this.#session.signal.reason;
        onAttempt(reason);
        // Either the tier or the cache is closed.
        if (hasCode(reason, 'ERR_CLOSED')) break;
        if (pause === FIRST_RETRY_MS) {
          this.#warn(`not receiving changes in Redis, so reads bypass the local copies: ${reason.message}`);
        }
      }
      await sleep(pause, undefined, { ref: false });
      pause = Math.min(pause * 2, LAST_RETRY_MS);
    }
    this.#running = false;
  }

  /** One session on one set of connections. It returns when this listener is spare, and throws when it is broken. */
  async #listen(onBeat: () => void): Promise<void> {
    const { router, copies, freshness, settings } = this.#backend;
    const { signal } = this.#session;
    const masters = await router.masters();
    signal.throwIfAborted();
    await Promise.all(masters.map((master) => this.#connect(master)));
    let lastLayout = await this.#beat();
    const since = monotonicNow();
    /** Whether no copy is left that changed before `since`, when this session could not yet know. */
    let caughtUp = false;
    for (let spareBeats = 0; spareBeats < SPARE_BEATS; ) {
      const sentAt = monotonicNow();
      const layout = await this.#beat();
      signal.throwIfAborted();
      // If another listener is alive, its next heartbeat will cover the time before this one began.
      caughtUp ||= !this.#mustDropAll && freshness.covers(since);
      if (!caughtUp && (this.#mustDropAll || !freshness.hasListener())) {
        // The count comes first, so that no copy is made after the drop through a connection from before the gap.
        freshness.countGap();
        copies.dropAllSoon();
        caughtUp = true;
      } else if (layout !== lastLayout) {
        // A slot that is handed over by force leaves its keys behind, and Redis announces none of them.
        copies.dropAllSoon();
      }
      lastLayout = layout;
      // A drop may be held up by a lock. Then the heartbeat goes stale, and reads bypass the copies.
      await copies.dropped;
      signal.throwIfAborted();
      this.#mustDropAll = caughtUp;
      spareBeats = !caughtUp || freshness.confirm(sentAt) ? 0 : spareBeats + 1;
      onBeat();
      await sleep(settings.maxStaleness / BEATS_IN_BOUND, undefined, { ref: false, signal });
    }
    this.#mustDropAll = false;
  }

  async #connect(master: Endpoint): Promise<void> {
    const { settings, names } = this.#backend;
    const connection = new Connection(master, {
      name: 'bigcache-listener',
      tracking: ['BCAST', 'PREFIX', names.prefix],
      timeout: settings.timeout,
      onInvalidate: (name) => this.#invalidate(name),
      onEnd: (reason) => this.#end(reason),
    });
    this.#connections.push(connection);
    await connection.ready;
    // Redis limits what it buffers for a subscriber, but not for other clients, and an idle thread reads nothing.
    // Listening works without it, where an ACL forbids the channel.
    await connection.subscribe('__redis__:invalidate').catch(ignore);
  }

  /** Makes sure that the servers are still the masters. Gives a text that changes when one sees a slot elsewhere. */
  async #beat(): Promise<string> {
    const addresses = new Set(this.#connections.map(({ address }) => address));
    const layouts = this.#connections.map(async (connection) => {
      const { address } = connection;
      if (!this.#backend.router.followsCluster) {
        // A replica may be any way behind, and for a minute it does not notice a link that has gone silent.
        if (!(await connection.greet()).isMaster) throw new ConnectionError(address, 'is a replica, not a master');
        return '';
      }
      const ranges = parseSlots(await connection.send(['CLUSTER', 'SLOTS']), address);
      const masters = new Set(ranges.map(({ master }) => master));
      if (masters.size !== addresses.size || [...masters].some((master) => !addresses.has(master))) {
        throw new ConnectionError(address, 'names other masters than before');
      }
      return ranges.map(({ from, to, master }) => `${from}-${to} ${master}`).join();
    });
    return (await Promise.all(layouts)).join('\n');
  }

  #invalidate(name: Buffer | null): void {
    const { access, copies, names } = this.#backend;
    const key = name && names.keyOf(name);
    if (access.isClosed) this.#end(closedError());
    else if (key === null) copies.dropAllSoon();
    else if (key !== undefined) copies.dropSoon(key);
  }

  #end(reason: Error): void {
    if (this.#session.signal.aborted) return;
    this.#session.abort(reason);
    for (const connection of this.#connections.splice(0)) connection.end(reason);
    this.#backend.freshness.withdraw();
  }
}
