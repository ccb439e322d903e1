import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { buildGo } from '../../harness/index.js';

const toBase64 = (key: string | Buffer): string => Buffer.from(key).toString('base64');
const fromBase64 = (text: string): Buffer => Buffer.from(text, 'base64');

let built: Promise<string> | undefined;

/** A process of ./go-peer, which runs golang/groupcache. It takes one command at a time. */
export class GoMember {
  url = '';
  readonly #child: ChildProcessByStdio<Writable, Readable, null>;
  readonly #lines: AsyncIterator<string>;

  private constructor(program: string, flags: readonly string[]) {
    this.#child = spawn(program, flags, { stdio: ['pipe', 'pipe', 'inherit'] });
    this.#lines = createInterface(this.#child.stdout)[Symbol.asyncIterator]();
  }

  /** Builds the program if need be, and resolves once it listens. */
  static async start(...flags: string[]): Promise<GoMember> {
    built ??= buildGo('bench/parts/group/go-peer');
    const member = new GoMember(await built, flags);
    member.url = await member.#readLine();
    return member;
  }

  setPeers(peers: readonly string[]): Promise<void> {
    return this.#ask({ op: 'setPeers', peers });
  }

  /** Asks for all the keys at once. A failed one gives `undefined`. */
  async get(keys: readonly (string | Buffer)[]): Promise<(Buffer | undefined)[]> {
    const values = await this.#ask<(string | null)[]>({ op: 'get', keys: keys.map(toBase64) });
    return values.map((value) => (value === null ? undefined : fromBase64(value)));
  }

  /** The key of each run of the loader. */
  async loaded(): Promise<Buffer[]> {
    return (await this.#ask<string[]>({ op: 'loaded' })).map(fromBase64);
  }

  stats(): Promise<{ peerErrors: number; serverRequests: number }> {
    return this.#ask({ op: 'stats' });
  }

  async stop(): Promise<void> {
    if (this.#child.kill()) await once(this.#child, 'exit');
  }

  async #ask<Reply>(command: object): Promise<Reply> {
    this.#child.stdin.write(`${JSON.stringify(command)}\n`);
    return JSON.parse(await this.#readLine());
  }

  async #readLine(): Promise<string> {
    const line = await this.#lines.next();
    if (line.done) throw new Error('The Go peer has ended');
    return line.value;
  }
}
