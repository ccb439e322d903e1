/** Finds, makes, joins and removes the file of a named cache. */
import { closeSync, constants, ftruncateSync, openSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { wrongType } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import { isFromThisBoot, thisBoot } from './boot.js';
import { CacheFile, checkOwner, identityOf, notACache, statsAt } from './cache-file.js';
import {
  beginHeader,
  finishHeader,
  type Header,
  partsOf,
  readContents,
  USERS_LOCK,
  VERSION,
  wholeBlocks,
} from './header.js';
import { MappedMemory, type SharedFile } from './mapped.js';
import type { Layout } from './memory.js';
import { codeOf } from './native.js';
import { system } from './system.js';

export interface Plan {
  /** Describes a new cache. The description is kept in the file for those who join. */
  make(): { description: string; layout: Layout; capBytes: number };
  /** Says why a cache of this description will not do, if it will not. */
  check(description: string): Error | undefined;
}

export interface OpenedFile {
  readonly memory: MappedMemory;
  readonly description: string;
  /** What was wrong with the cache that was there before, and that nobody had open. */
  readonly replaced?: Error | undefined;
}

const NAME = /^(?!\.)[\w.-]{1,100}$/;

export function pathOf(name: string, directory?: string): string {
  if (typeof name !== 'string') throw wrongType('name', 'a string', name);
  if (!NAME.test(name)) {
    const rule = '1 to 100 of A-Z a-z 0-9 . _ -, not starting with a dot';
    throw new BigCacheError('ERR_INVALID_ARGUMENT', `the name ${JSON.stringify(name.slice(0, 120))} must be ${rule}`);
  }
  if (directory !== undefined && (typeof directory !== 'string' || directory === '')) {
    throw wrongType('directory', 'the path of a folder', directory);
  }
  const fileName = `bigcache-${name}`;
  return directory === undefined ? system.locate(fileName) : resolve(directory, fileName);
}

/** Joins the cache at the path, or makes it. */
export function openFile(path: string, plan: Plan): OpenedFile {
  for (;;) {
    const file = CacheFile.open(path);
    const opened = file.whileOpening(() => (file.isStillAtPath() ? joinOrMake(file, plan) : undefined));
    if (opened) return opened;
    // It was unlinked while this thread waited for its turn.
    file.close();
  }
}

function joinOrMake(file: CacheFile, plan: Plan): OpenedFile {
  const contents = readContents(file.descriptor);
  if (contents.kind === 'foreign') throw notACache(file.path);
  const isUnused = file.lock('exclusive', USERS_LOCK);
  let objection: Error | undefined;
  if (contents.kind === 'other version') {
    objection = otherVersion(file.path, contents.version);
  } else if (contents.kind === 'cache' && (!isUnused || isFromThisBoot(contents.header.boot, file.path))) {
    objection = plan.check(contents.header.description);
    if (!objection) return join(file, contents.header, isUnused);
  }
  if (!isUnused) throw objection ?? notACache(file.path);
  try {
    return { ...join(file, make(file, plan), false), replaced: objection };
  } catch (error) {
    if (readContents(file.descriptor).kind === 'unfinished' && file.isStillAtPath()) unlinkFile(file.path);
    throw error;
  }
}

function otherVersion(path: string, version: number): Error {
  const problem = `${path} is of another release of bigcache (file version ${version}, and this one has ${VERSION})`;
  return new BigCacheError('ERR_CONFIG', `${problem}; stop all that have it open, unlink it, or choose another name`);
}

function join(file: CacheFile, header: Header, isAlone: boolean): OpenedFile {
  file.waitForLock('shared', USERS_LOCK);
  return { memory: new MappedMemory(file, header, isAlone), description: header.description };
}

/** From the first change to the last the file reads as unfinished, so after a kill the next opener starts over. */
function make(file: CacheFile, plan: Plan): Header {
  const { description, layout, capBytes } = plan.make();
  const { control, fileBytes } = partsOf(layout);
  const fixedBytes = control.offset + wholeBlocks(control.bytes);
  const tooSmall = file.checkSpace(Math.max(control.offset + capBytes, fixedBytes));
  if (tooSmall) throw tooSmall;
  const header = { id: crypto.randomUUID(), boot: thisBoot(), layout, description };
  try {
    ftruncateSync(file.descriptor, 0);
    beginHeader(file.descriptor);
  } catch (cause) {
    throw file.noSpace((cause as Error).message, cause);
  }
  file.extend(fileBytes);
  file.allocateAll([{ offset: 0, bytes: fixedBytes }]);
  finishHeader(file.descriptor, header);
  return header;
}

/** Removes the name. Those who have the cache open go on with it. False if there was no cache. */
export function unlinkFile(path: string): boolean {
  const stats = statsAt(path);
  if (!stats) return false;
  checkOwner(path, stats);
  try {
    const descriptor = openSync(path, constants.O_RDONLY | constants.O_NOFOLLOW);
    try {
      const { kind } = readContents(descriptor);
      if (kind === 'foreign') throw notACache(path);
      system.remove(path);
      return kind !== 'unfinished';
    } finally {
      closeSync(descriptor);
    }
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return false;
    throw error;
  }
}

/** Joins the cache whose memory gave this from `share`. */
export function attachFile(shared: unknown): OpenedFile {
  if (!isSharedFile(shared)) throw new BigCacheError('ERR_INVALID_HANDLE', 'this is not the handle of a named cache');
  const file = reopen(shared);
  return file.whileOpening(() => {
    const contents = readContents(file.descriptor);
    if (contents.kind !== 'cache' || contents.header.id !== shared.id) throw gone(shared);
    return join(file, contents.header, file.lock('exclusive', USERS_LOCK));
  });
}

function isSharedFile(value: unknown): value is SharedFile {
  const { path, descriptor, identity, id } = Object(value);
  return [path, identity, id].every((field) => typeof field === 'string') && Number.isInteger(descriptor);
}

/** Each thread needs an open file of its own, for its locks. An unlinked one can be opened again only through /proc. */
function reopen(shared: SharedFile): CacheFile {
  for (const route of [shared.path, `/proc/self/fd/${shared.descriptor}`]) {
    try {
      // The descriptor's number may be another file's by now, which must not even be opened.
      if (identityOf(statSync(route, { bigint: true })) !== shared.identity) continue;
      return new CacheFile(shared.path, system.open(route, false));
    } catch (error) {
      if (error instanceof BigCacheError) throw error;
      if (codeOf(error) !== 'ENOENT') throw gone(shared, error);
    }
  }
  throw gone(shared);
}

function gone({ path }: SharedFile, cause?: unknown): BigCacheError {
  const reason = cause instanceof Error ? cause.message : 'it has been unlinked or made anew';
  const message = `cannot reach the cache of this handle, ${path}: ${reason}; open it by its name`;
  return new BigCacheError('ERR_INVALID_HANDLE', message, cause === undefined ? undefined : { cause });
}
