import { after } from './memory/timers.js';
import { WeakLink } from './weak-link.js';

/** Outside the class, so that the timer does not keep its chore, and with it the cache, alive. */
const runAfter = (milliseconds: number, { ref }: WeakLink<Chore>): (() => void) =>
  after(milliseconds, () => ref.deref()?.target?.run());

/** Background work that has a timer only while there is something to do. It keeps no cache and no process alive. */
export class Chore {
  readonly #work: () => number | undefined;
  #link: WeakLink<Chore> | undefined;
  #cancel: (() => void) | undefined;
  #isStopped = false;

  /** `work` does a slice, and returns the milliseconds until the next, or undefined if none is needed. */
  constructor(work: () => number | undefined) {
    this.#work = work;
  }

  /** Has the work run after so long, unless it is due already. */
  start(milliseconds: number): void {
    if (this.#cancel !== undefined || this.#isStopped) return;
    this.#link ??= WeakLink.to<Chore>(this);
    this.#cancel = runAfter(milliseconds, this.#link);
  }

  run(): void {
    this.#cancel = undefined;
    const pause = this.#work();
    if (pause !== undefined) this.start(pause);
  }

  /** Does a slice now, if one is due. */
  hurry(): void {
    if (this.#cancel === undefined || this.#isStopped) return;
    this.#cancel();
    this.run();
  }

  /** Ends it for good. */
  stop(): void {
    this.#isStopped = true;
    this.#cancel?.();
    this.#link?.release();
    this.#link = undefined;
  }
}
