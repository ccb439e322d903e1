/**
 * Proof that a thread is dead. A terminated worker runs no `finally`, and a thread that waits for a lock receives no
 * `exit` event, so the proof has to come from the operating system, synchronously. Doubt always means alive.
 */
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isMainThread, threadId } from 'node:worker_threads';

/** No proof: the main thread, which ends with the process, or a thread that may not use the file system. */
const UNPROVABLE = 1;
/** Linux lists the thread under /proc/self/task. `id` is its number there, and `mark` its start time. */
const TASK = 2;
/** Node closes a worker's descriptors when it ends. `id` is one of them, and `mark` a digest of its file's identity. */
const DESCRIPTOR = 3;

/** How any thread can look for this one. `mark` guards against the reuse of `id`. */
interface Token {
  readonly kind: number;
  readonly id: number;
  readonly mark: number;
}

// A token is packed in 64 bits, which are never all zero: the mark, then the id, then the kind.
const KIND_BITS = 2;
const pack = ({ kind, id, mark }: Token): bigint => (BigInt(mark) << 32n) | BigInt(((id << KIND_BITS) | kind) >>> 0);

function unpack(token: bigint): Token {
  const low = Number(BigInt.asUintN(32, token));
  return { kind: low & ((1 << KIND_BITS) - 1), id: low >>> KIND_BITS, mark: Number(token >> 32n) };
}

/** The place of the start time among the fields that follow the name in /proc/self/task/ID/stat. */
const START_TIME_FIELD = 19;

function startTime(task: number): number {
  const stat = fs.readFileSync(`/proc/self/task/${task}/stat`, 'latin1');
  const ticks = Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[START_TIME_FIELD]);
  if (Number.isNaN(ticks)) throw new Error(`task ${task} shows no start time`);
  return ticks | 0;
}

/** File systems reuse inode numbers at once, so each thread's file also has a size of its own. */
function fileMark(descriptor: number): number {
  const { ino, size } = fs.fstatSync(descriptor, { bigint: true });
  return Number(BigInt.asIntN(32, ino ^ (ino >> 32n) ^ (size * 0x9e3779b1n)));
}

function taskToken(): Token {
  const id = Number(fs.readlinkSync('/proc/thread-self').split('/').at(-1));
  return { kind: TASK, id, mark: startTime(id) };
}

function descriptorToken(): Token {
  const path = join(tmpdir(), `bigcache-${crypto.randomUUID()}`);
  const id = fs.openSync(path, 'wx', 0o600);
  fs.unlinkSync(path);
  fs.ftruncateSync(id, threadId);
  return { kind: DESCRIPTOR, id, mark: fileMark(id) };
}

function makeToken(): Token {
  for (const make of isMainThread ? [] : [taskToken, descriptorToken]) {
    try {
      return make();
    } catch {
      // This system lacks that way, or forbids it. Try the next.
    }
  }
  return { kind: UNPROVABLE, id: 0, mark: 0 };
}

let own: bigint | undefined;

/** The token of the calling thread. */
export function ownToken(): bigint {
  own ??= pack(makeToken());
  return own;
}

function hasTaskEnded({ id, mark }: Token): boolean {
  try {
    return startTime(id) !== mark;
  } catch {
    // Reading takes a descriptor, of which the process may have none left. Looking for the folder takes none.
    const isListed = (path: string): boolean => fs.statSync(path, { throwIfNoEntry: false }) !== undefined;
    return !isListed(`/proc/self/task/${id}`) && isListed('/proc/self/task');
  }
}

/** True only if the thread that made this token has ended. */
export function hasEnded(packed: bigint): boolean {
  const token = unpack(packed);
  try {
    if (token.kind === TASK) return hasTaskEnded(token);
    return token.kind === DESCRIPTOR && fileMark(token.id) !== token.mark;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EBADF';
  }
}
