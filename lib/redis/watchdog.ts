/** The timeout is counted in ticks, so that a spell in which this thread was blocked uses up only one of them. */
const TICKS_IN_TIMEOUT = 4;

/** Calls back when a server has been silent for a timeout. While it runs, it keeps the process alive. */
export class Watchdog {
  readonly #timer: NodeJS.Timeout;
  #silentTicks = 0;

  constructor(timeout: number, onSilence: () => void) {
    this.#timer = setInterval(
      () => ++this.#silentTicks === TICKS_IN_TIMEOUT && onSilence(),
      timeout / TICKS_IN_TIMEOUT,
    );
  }

  /** Notes that the server has answered. */
  feed(): void {
    this.#silentTicks = 0;
  }

  stop(): void {
    clearInterval(this.#timer);
  }
}
