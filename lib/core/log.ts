/** Where the cache reports. `console` and the loggers of pino and winston fit; one of the methods is enough. */
export interface Logger {
  log?(...parts: never[]): void;
  info?(message: string): void;
  warn?(message: string): void;
  error?(message: string, ...details: never[]): void;
}

type Level = keyof Logger;

export const LEVELS: readonly Level[] = ['info', 'log', 'warn', 'error'];

/** A user's logger, made safe: every level exists, and none throws. */
export class Log {
  readonly #logger: Logger;

  constructor(logger: Logger = console) {
    this.#logger = logger;
  }

  info(message: string): void {
    // Winston's `log` wants a level first, so only the console's is preferred.
    this.#write(this.#logger === console ? ['log'] : LEVELS, message);
  }

  warn(message: string): void {
    this.#write(['warn', 'error', 'info', 'log'], message);
  }

  error(message: string, ...details: unknown[]): void {
    this.#write(['error', 'warn', 'info', 'log'], message, ...details);
  }

  #write(preferred: readonly Level[], ...parts: unknown[]): void {
    try {
      const level = preferred.find((name) => typeof this.#logger[name] === 'function')!;
      Reflect.apply(this.#logger[level]!, this.#logger, parts);
    } catch {
      // There is nowhere left to report a logger that throws, and it must not break the operation.
    }
  }
}
