import { AsyncResource } from 'node:async_hooks';
import { type Config, DEFAULT_FILTER } from '../config.js';
import type { Log } from '../log.js';
import { REFUSAL, type Removal } from '../shard/outbox.js';
import { withWaiting } from '../shard/waiting.js';

/** The removals that a config has callbacks for: bit n for reason n. 0 if it has none. */
export function reasonsOf(config: Config): number {
  const wantsRemovals = config.onRemove || config.onRemoveWithReason || config.onRemoveWithMetadata;
  const reasons = wantsRemovals ? (config.onRemoveFilter ?? DEFAULT_FILTER) : [];
  return reasons.reduce<number>((bits, reason) => bits | (1 << reason), config.onReject ? 1 << REFUSAL : 0);
}

/** The callbacks of one call of `create` or `open`. They run in that call's async context, and their errors are logged. */
export class Callbacks {
  readonly reasons: number;
  readonly log: Log;
  readonly #config: Config;
  readonly #context = new AsyncResource('bigcache callbacks', { requireManualDestroy: true });

  constructor(config: Config, log: Log) {
    this.reasons = reasonsOf(config);
    this.#config = config;
    this.log = log;
  }

  receive(removal: Removal): void {
    if ((this.reasons & (1 << removal.reason)) === 0) return;
    withWaiting(() => this.#context.runInAsyncScope(this.#callAll, this, removal));
  }

  #callAll({ key, value, reason, requestCount }: Removal): void {
    const { onRemove, onRemoveWithReason, onRemoveWithMetadata, onReject } = this.#config;
    if (reason === REFUSAL) {
      this.#call('onReject', onReject, key, value);
    } else {
      this.#call('onRemove', onRemove, key, value);
      this.#call('onRemoveWithReason', onRemoveWithReason, key, value, reason);
      this.#call('onRemoveWithMetadata', onRemoveWithMetadata, key, value, { requestCount });
    }
  }

  #call<A extends unknown[]>(name: string, callback: ((...args: A) => unknown) | undefined, ...args: A): void {
    if (callback === undefined) return;
    try {
      const result = callback(...args);
      if (result instanceof Promise) result.catch((error) => this.log.error(`bigcache: ${name} rejected`, error));
    } catch (error) {
      this.log.error(`bigcache: ${name} threw`, error);
    }
  }
}
