/** Finds, makes, joins and removes the file of a named cache. */
import { closeSync, constants, ftruncateSync, openSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { wrongType } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import { isFromThisBoot, thisBoot } from './boot.js';
import { CacheFile, checkOwner, identityOf, notACache, statsAt } from './cache-file.js';
import { beginHeader, finishHeader, readContents, type StoredCache, USERS_LOCK, VERSION } from './header.js';
import { MappedMemory, type SharedFile } from './mapped.js';
import type { Part } from './memory.js';
import { codeOf } from './native.js';
import { system } from './system.js';

/** A cache that is yet to be made. */
export interface Blueprint {
  readonly description: string;
  readonly control: Part;
  readonly fileBytes: number;
  /** The room that the folder must have for it. */
  readonly roomBytes: number;
}

/** Why a file's cache gives way to a new one. */
export type Replaced =
  | { readonly why: 'refused'; readonly refusal: Error }
  | { readonly why: 'held by an older release'; readonly description: string };

/** What `openFile` asks of its caller, who knows what a description means. */
export interface Plan {
  make(replaced: Replaced | undefined): Blueprint;
  /** Says why this cache will not do, if it will not. */
  check(description: string, memory: MappedMemory): Error | undefined;
  /** Reads the first bytes of a file of an older version, as this version would have written them. */
  readOlder(version: number, start: Buffer, fileBytes: number): StoredCache | undefined;
}

export interface OpenedFile {
  readonly memory: MappedMemory;
  readonly description: string;
}

export const FILE_PREFIX = 'bigcache-';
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
  const fileName = FILE_PREFIX + name;
  return directory === undefined ? system.locate(fileName) : resolve(directory, fileName);
}

/** Joins the cache at the path, or makes it. */
export function openFile(path: string, plan: Plan): OpenedFile {
  for (let blueprint: Blueprint | undefined; ; ) {
    const file = CacheFile.open(path, true);
    // A file that is no longer at the path was unlinked while this thread waited for its turn.
    const outcome = file.whileOpening(() => (file.isStillAtPath() ? joinOrMake(file, plan, blueprint) : blueprint));
    if (outcome !== undefined && 'memory' in outcome) return outcome;
    blueprint = outcome;
    file.close();
  }
}

/** If the file's cache has to give way, this removes the file, and returns the blueprint for the next one. */
function joinOrMake(file: CacheFile, plan: Plan, blueprint: Blueprint | undefined): OpenedFile | Blueprint {
  const found = readCache(file, plan);
  const isUnused = file.lock('exclusive', USERS_LOCK);
  if (found === undefined) {
    if (!isUnused) throw notACache(file.path);
    return make(file, plan, blueprint);
  }
  if (found instanceof Error) {
    if (!isUnused) throw found;
    return remove(file, plan, { why: 'refused', refusal: found });
  }
  const { header, description, isOlder } = found;
  if (isOlder && !isUnused) return remove(file, plan, { why: 'held by an older release', description });
  if (isUnused && !isFromThisBoot(header.boot, file.path)) return remove(file, plan, undefined);
  const memory = new MappedMemory(file, header, isUnused);
  try {
    const refusal = plan.check(description, memory);
    if (refusal === undefined) {
      // Only the header differs between the versions, so this is the whole migration.
      if (isOlder) finishHeader(file.descriptor, found);
      file.waitForLock('shared', USERS_LOCK);
      return { memory, description };
    }
    if (!isUnused) throw refusal;
    memory.unmap();
    return remove(file, plan, { why: 'refused', refusal });
  } catch (error) {
    memory.unmap();
    throw error;
  }
}

/** The file's cache, or why this release cannot use it, or undefined if the file holds none yet. */
function readCache(
  file: CacheFile,
  plan: Pick<Plan, 'readOlder'>,
): (StoredCache & { isOlder: boolean }) | Error | undefined {
  const contents = readContents(file.descriptor);
  if (contents.kind === 'foreign') throw notACache(file.path);
  if (contents.kind === 'unfinished') return undefined;
  if (contents.kind === 'cache') return { ...contents, isOlder: false };
  const { version, start } = contents;
  if (version < VERSION) {
    const older = plan.readOlder(version, start, Number(file.stats().size));
    if (older === undefined) throw notACache(file.path);
    return { ...older, isOlder: true };
  }
  const problem = `${file.path} is of another release of bigcache (file version ${version}, and this one has ${VERSION})`;
  return new BigCacheError('ERR_CONFIG', `${problem}; stop all that have it open, unlink it, or choose another name`);
}

/** A file is never emptied to be used again, since somebody may be looking at it. It stays if no other can be made. */
function remove(file: CacheFile, plan: Plan, replaced: Replaced | undefined): Blueprint {
  const blueprint = plan.make(replaced);
  file.checkSpace(blueprint.roomBytes);
  system.remove(file.path);
  // The old file's space may come back a little later, so the folder is not asked again.
  return { ...blueprint, roomBytes: 0 };
}

/** From the first change to the last the file reads as unfinished, so after a kill the next opener starts over. */
function make(file: CacheFile, plan: Plan, given: Blueprint | undefined): OpenedFile {
  try {
    const { description, control, fileBytes, roomBytes } = given ?? plan.make(undefined);
    file.checkSpace(roomBytes);
    try {
      ftruncateSync(file.descriptor, 0);
      beginHeader(file.descriptor);
    } catch (cause) {
      throw file.noSpace((cause as Error).message, cause);
    }
    file.extend(fileBytes);
    file.allocateAll([{ offset: 0, bytes: control.offset + control.bytes }]);
    const header = { id: crypto.randomUUID(), boot: thisBoot(), control, fileBytes };
    finishHeader(file.descriptor, { header, description });
    file.waitForLock('shared', USERS_LOCK);
    return { memory: new MappedMemory(file, header, false), description };
  } catch (error) {
    if (readContents(file.descriptor).kind === 'unfinished' && file.isStillAtPath()) system.remove(file.path);
    throw error;
  }
}

/**
 * Maps the cache at the path, if there is one, and changes nothing of the file. It waits for nobody, and to those who
 * open the cache it does not count as a user.
 */
export function observeFile(
  path: string,
  plan: Pick<Plan, 'readOlder'>,
): (OpenedFile & { isOlder: boolean }) | undefined {
  if (statsAt(path) === undefined) return undefined;
  const file = CacheFile.open(path, false);
  const opened = file.closeOnError(() => {
    const found = readCache(file, plan);
    if (found instanceof Error) throw found;
    if (found === undefined || !isFromThisBoot(found.header.boot, path)) return undefined;
    const { header, description, isOlder } = found;
    return { memory: new MappedMemory(file, header, false, isOlder ? description : undefined), description, isOlder };
  });
  if (opened === undefined) file.close();
  return opened;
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
      return system.remove(path) && kind !== 'unfinished';
    } finally {
      closeSync(descriptor);
    }
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return false;
    throw error;
  }
}

/** Joins the cache whose memory has this as its `shared`. */
export function attachFile(shared: unknown): MappedMemory {
  if (!isSharedFile(shared)) throw new BigCacheError('ERR_INVALID_HANDLE', 'this is not the handle of a named cache');
  const file = reopen(shared);
  return file.whileOpening(() => {
    const contents = readContents(file.descriptor);
    if (contents.kind !== 'cache' || contents.header.id !== shared.id) throw gone(shared);
    const isAlone = file.lock('exclusive', USERS_LOCK);
    file.waitForLock('shared', USERS_LOCK);
    return new MappedMemory(file, contents.header, isAlone);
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
