import { setTimeout as sleep } from 'node:timers/promises';
import type { Deployment } from './client.js';
import { Connection } from './connection.js';
import type { Copies } from './copies.js';
import { closedError, hasCode, ignore, Unreachable } from './failures.js';
import { type Hearing, monotonicNow } from './hearing.js';
import type { Names } from './names.js';
import type { Settings } from './options.js';
import type { Router } from './router.js';
import { parseSlots } from './slots.js';

const BEATS_IN_BOUND = 4;
/** A listener stops after this many beats in a row in which a senior one kept up. */
const SPARE_BEATS = 40;
const FIRST_RETRY = 10;
const LAST_RETRY = 500;

/** What a listener works with. */
export interface ListenerParts {
  readonly deployment: Deployment;
  readonly settings: Settings;
  readonly names: Names;
  readonly router: Router;
  readonly copies: Copies;
  readonly hearing: Hearing;
  /** Hears why listening stopped, once for each outage. */
  report(error: Error): void;
}

/**
 * Hears every change under the prefix from every master, and drops the local copies. Redis answers a connection in
 * order, so the reply to a heartbeat proves that all changes made before it was sent have been heard.
 */
export class Listener {
  readonly #parts: ListenerParts;
  #connections: Connection[] = [];
  /** Aborted, with the reason, when the present set of connections is given up. */
  #session = new AbortController();
  #running = false;
  #closed = false;

  constructor(parts: ListenerParts) {
    this.#parts = parts;
  }

  /** Listens from now on, through any failure. `onAttempt` hears of each heartbeat, and of each failure. */
  start(onAttempt: (error?: Error) => void = ignore): void {
    if (this.#running || this.#closed) return;
    this.#running = true;
    void this.#run(onAttempt);
  }

  close(): void {
    this.#closed = true;
    this.#end(closedError());
  }

  async #run(onAttempt: (error?: Error) => void): Promise<void> {
    let pause = FIRST_RETRY;
    const onBeat = (): void => {
      pause = FIRST_RETRY;
      onAttempt();
    };
    while (!this.#closed) {
      this.#session = new AbortController();
      try {
        await this.#listen(onBeat);
        this.#end(closedError());
        break;
      } catch (error) {
        this.#end(error as Error);
        const reason: Error = this.#session.signal.reason;
        onAttempt(reason);
        // Either the tier or the cache is closed.
        if (hasCode(reason, 'ERR_CLOSED')) break;
        if (pause === FIRST_RETRY) this.#parts.report(reason);
      }
      await sleep(pause, undefined, { ref: false });
      pause = Math.min(pause * 2, LAST_RETRY);
    }
    this.#running = false;
  }

  /** One unbroken spell of listening. It returns when this listener is spare, and throws when the spell is broken. */
  async #listen(onBeat: () => void): Promise<void> {
    const { router, copies, hearing, settings } = this.#parts;
    const { signal } = this.#session;
    const masters = await router.masters();
    signal.throwIfAborted();
    await Promise.all(masters.map((address) => this.#connect(address)));
    let layout = await this.#beat();
    const since = monotonicNow();
    let covered = false;
    for (let spareBeats = 0; spareBeats < SPARE_BEATS; ) {
      const sentAt = monotonicNow();
      const layoutNow = await this.#beat();
      signal.throwIfAborted();
      // What changed before `since` was not heard here. If another listener is alive, wait for it to vouch for that.
      covered ||= hearing.reaches(since);
      const gap: boolean = !covered && !hearing.isKeptUp();
      // A slot that is handed over by force leaves its keys behind, and Redis announces none of them.
      if (gap || layoutNow !== layout) copies.dropAll();
      covered ||= gap;
      layout = layoutNow;
      if (covered) hearing.vouch(sentAt);
      spareBeats = covered && !hearing.isSenior() ? spareBeats + 1 : 0;
      onBeat();
      await sleep(settings.maxStaleness / BEATS_IN_BOUND, undefined, { ref: false, signal });
    }
  }

  async #connect(address: string): Promise<void> {
    const { deployment, settings, names } = this.#parts;
    const connection = new Connection(deployment, address, settings.timeout, {
      name: 'bigcache-listener',
      tracking: ['BCAST', 'PREFIX', names.prefix],
      onInvalidate: (name) => this.#hear(name),
      onEnd: (reason) => this.#end(reason),
    });
    this.#connections.push(connection);
    await connection.ready;
    // Redis limits what it buffers for a subscriber, but not for other clients, and an idle thread reads nothing.
    // Listening works without it, where an ACL forbids the channel.
    await connection.subscribe('__redis__:invalidate').catch(ignore);
  }

  /** Asks every master for a sign of life. Gives a text that changes when one of them sees a slot elsewhere. */
  async #beat(): Promise<string> {
    const addresses = new Set(this.#connections.map(({ address }) => address));
    const layouts = this.#connections.map(async (connection) => {
      if (!this.#parts.deployment.clustered) return connection.send(['PING']).then(() => '');
      const ranges = parseSlots(await connection.send(['CLUSTER', 'SLOTS']), connection.address);
      const masters = new Set(ranges.map(({ master }) => master));
      if (masters.size !== addresses.size || [...masters].some((master) => !addresses.has(master))) {
        throw new Unreachable(connection.address, 'names other masters than before', false);
      }
      return ranges.map(({ from, to, master }) => `${from}-${to} ${master}`).join();
    });
    return (await Promise.all(layouts)).join('\n');
  }

  #hear(name: Buffer | null): void {
    const { copies, names } = this.#parts;
    try {
      const key = name && names.keyOf(name);
      if (key === null) copies.dropAll();
      else if (key !== undefined) copies.drop(key);
    } catch (error) {
      // A copy that should have gone is still there, so this spell may vouch for nothing more.
      this.#end(error as Error);
    }
  }

  #end(reason: Error): void {
    if (this.#session.signal.aborted) return;
    this.#session.abort(reason);
    for (const connection of this.#connections.splice(0)) connection.end(reason);
    if (this.#parts.hearing.isSenior()) this.#parts.hearing.withdraw();
  }
}
