import { type ChildProcess, fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';

/** A call to a subject's process. */
export interface Request {
  readonly id: number;
  readonly name: string;
  readonly args: readonly unknown[];
}

/** The answer to a {@link Request}. */
export interface Reply {
  readonly id: number;
  readonly value?: unknown;
  readonly error?: Error;
}

/** How to start a subject's process. */
export interface SubjectOptions {
  /** Node flags, besides `--expose-gc` and those that the benchmark itself was started with. */
  readonly execArgv?: readonly string[];
  readonly env?: Readonly<Record<string, string>>;
}

type Arguments<F> = F extends (...args: infer A) => unknown ? A : never;
type Result<F> = F extends (...args: never[]) => infer R ? Awaited<R> : never;

const HOST = fileURLToPath(new URL('./subject-host.js', import.meta.url));
const STOP_GRACE_MS = 5000;
const running = new Set<Subject<unknown>>();

/**
 * A module loaded in a process of its own, so that no subject sees another's heap or compiled code. Its exported
 * functions are called from here, and its state lasts between calls:
 *
 *     const subject = new Subject<typeof import('./reads.js')>(new URL('./reads.js', import.meta.url));
 *     await subject.call('fill', 1_000_000);
 *
 * Subjects that still run when their part ends are stopped by the harness.
 */
export class Subject<Module> {
  readonly #child: ChildProcess;
  readonly #exited: Promise<void>;
  readonly #pending = new Map<number, (reply: Reply) => void>();
  #nextId = 0;

  constructor(module: URL, options: SubjectOptions = {}) {
    this.#child = fork(HOST, [module.href], {
      execArgv: [...process.execArgv, '--expose-gc', ...(options.execArgv ?? [])],
      env: { ...process.env, ...options.env },
      serialization: 'advanced',
      // Standard output is kept for the tables.
      stdio: ['ignore', 2, 2, 'ipc'],
    });
    running.add(this);
    this.#child.on('message', (reply: Reply) => this.#settle(reply));
    this.#exited = new Promise((resolve) => {
      const ended = (how: unknown): void => {
        running.delete(this);
        const error = new Error(`The process of ${module.pathname} ended (${how})`);
        for (const id of this.#pending.keys()) this.#settle({ id, error });
        resolve();
      };
      this.#child.once('exit', (code, signal) => ended(signal ?? `exit code ${code}`)).on('error', ended);
    });
  }

  /** Calls an exported function. Arguments and result cross by structured clone. */
  call<Name extends keyof Module & string>(
    name: Name,
    ...args: Arguments<Module[Name]>
  ): Promise<Result<Module[Name]>> {
    const id = this.#nextId++;
    return new Promise((resolve, reject) => {
      this.#pending.set(id, ({ value, error }) => (error ? reject(error) : resolve(value as Result<Module[Name]>)));
      this.#child.send({ id, name, args } satisfies Request, (error) => error && this.#settle({ id, error }));
    });
  }

  /** Lets the process exit, which writes its profile if one was asked for; kills it if it is stuck. */
  async stop(): Promise<void> {
    if (this.#child.connected) this.#child.disconnect();
    const timer = setTimeout(() => this.kill(), STOP_GRACE_MS);
    await this.#exited;
    clearTimeout(timer);
  }

  /** Ends the process at once, as a crash would. */
  kill(): Promise<void> {
    this.#child.kill('SIGKILL');
    return this.#exited;
  }

  #settle(reply: Reply): void {
    this.#pending.get(reply.id)?.(reply);
    this.#pending.delete(reply.id);
  }
}

/** Calls one function of a module in a fresh process, and ends the process. */
export async function runAlone<Module, Name extends keyof Module & string = keyof Module & string>(
  module: URL,
  name: Name,
  ...args: Arguments<Module[Name]>
): Promise<Result<Module[Name]>> {
  const subject = new Subject<Module>(module);
  try {
    return await subject.call(name, ...args);
  } finally {
    await subject.stop();
  }
}

/** Stops every subject that still runs. */
export async function stopSubjects(): Promise<void> {
  await Promise.all([...running].map((subject) => subject.stop()));
}
