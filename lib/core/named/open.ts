/** Decides what `open` does with the cache of a name: join it, refuse it, or make it anew. */
import { fileBytesOf } from '../cache/geometry.js';
import { fileConnection, type Source } from '../cache/handle.js';
import * as stored from '../cache/settings.js';
import type { Config, OpenConfig } from '../config.js';
import { BigCacheError } from '../errors.js';
import { type Blueprint, type OpenedFile, observeFile, openFile, pathOf, type Replaced } from '../memory/file.js';
import type { MappedMemory } from '../memory/mapped.js';
import { containerWarning } from '../memory/shared.js';
import { Control, controlBytes } from '../threads/control.js';
import { holdersOf } from '../threads/registry.js';
import { readOlder } from './version1.js';

const CHANGEABLE = ['hardMaxCacheSize', 'lifeWindow', 'policy', 'maxCost'] as const;
const FIXED = ['numCounters', 'statsEnabled'] as const;
type Field = (typeof CHANGEABLE)[number] | (typeof FIXED)[number] | 'shards';

/** The paths that this thread has opened. */
const opened = new Set<string>();

export interface NamedSource extends Source {
  readonly isNew: boolean;
  /** Whether the cache is to be changed to the config of this call. */
  readonly needsChange: boolean;
  /** What the logger should be told. */
  readonly warnings: readonly string[];
}

/** Describes the first of these fields in which a config differs from a cache's, if it does. */
function difference(
  theirs: Partial<Record<Field, unknown>>,
  config: Config,
  fields: readonly Field[],
): string | undefined {
  for (const name of fields) {
    const value = name === 'lifeWindow' && config[name] === 0 ? Infinity : config[name];
    // No named cache is without a cap, so a size of 0 is only what DefaultConfig puts in.
    if (value === undefined || value === theirs[name] || value === 0) continue;
    return `it has ${name} ${theirs[name] === Infinity ? 'Infinity (or 0)' : theirs[name]}, and open was given ${config[name]}`;
  }
  return undefined;
}

/** Why a config cannot join a cache with these settings, and what to do about it; or undefined if it can. */
function objection(settings: stored.Settings, config: OpenConfig): [problem: string, remedy: string] | undefined {
  const anew = 'to change it, use another name, or call BigCache.unlink, or first close the cache in every process';
  const configs = [settings, ...settings.earlier];
  const problem =
    difference(settings, config, FIXED) ??
    stored.hasherProblem(settings, config.hasher, 'open') ??
    (configs.some(({ shards }) => shards === config.shards) ? undefined : difference(settings, config, ['shards']));
  if (problem !== undefined) return [problem, anew];
  // An earlier config may join too, since a worker of an earlier deploy may restart after the change.
  if (config.reconfigure || configs.some((each) => difference(each, config, CHANGEABLE) === undefined))
    return undefined;
  return [
    difference(settings, config, CHANGEABLE)!,
    'to change the cache and keep its entries, pass reconfigure: true',
  ];
}

function describeHolders(memory: MappedMemory, settings: stored.Settings): string {
  const pids = holdersOf(new Control(memory.control, settings.frame).slots, (slot) => memory.isSlotTaken(slot));
  return pids.length === 0 ? '' : `. It is open in the ${pids.length > 1 ? 'processes' : 'process'} ${pids.join(', ')}`;
}

function sourceOf({ memory, description }: OpenedFile, config: Config): Source {
  const settings = stored.withOwnFields(stored.fromDescription(description), config);
  return { settings, connect: () => fileConnection(memory, settings), discard: () => memory.close() };
}

/** Joins the cache of this name, or makes it. */
export function openSource(name: string, config: OpenConfig): NamedSource {
  const path = pathOf(name, config.directory);
  const warnings: string[] = [];
  let made: stored.Settings | undefined;
  let problem: string | undefined;
  const refusal = (why: string): BigCacheError =>
    new BigCacheError('ERR_CONFIG', `cannot open the cache "${name}": ${why}`);

  function check(description: string, memory: MappedMemory): Error | undefined {
    const settings = stored.fromDescription(description);
    const found = objection(settings, config);
    if (found === undefined) return undefined;
    problem = found[0];
    return refusal(
      `${problem}. Use the same config or leave the field out; ${found[1]}${describeHolders(memory, settings)}`,
    );
  }

  function make(replaced: Replaced | undefined): Blueprint {
    const isBesideOlder = replaced?.why === 'held by an older release';
    // A process that would have joined the older cache gets one like it.
    const base = isBesideOlder ? stored.configOf(stored.fromDescription(replaced.description)) : {};
    const hardMaxCacheSize = config.hardMaxCacheSize || base.hardMaxCacheSize;
    if (!hardMaxCacheSize) throw refusal(`${problem ?? 'there is none'}, and making it takes a hardMaxCacheSize`);
    // Any process may bring callbacks later.
    made = stored.settingsOf({ ...base, ...config, hardMaxCacheSize }, { isNamed: true, hasCallbacks: true });
    if (replaced !== undefined) {
      const reason = isBesideOlder
        ? 'an older release of bigcache, with another layout, still has it open. Those processes go on with the old one'
        : `nobody had it open and ${problem ?? replaced.refusal.message}`;
      warnings.push(`the cache "${name}" was made anew, as ${reason}`);
    }
    return {
      description: stored.toDescription(made),
      control: { offset: made.frame.controlAt, bytes: controlBytes(made.frame) },
      fileBytes: fileBytesOf(made),
      // The older cache's room comes back when its processes end. Until then this one evicts within what it can get.
      roomBytes: isBesideOlder ? 0 : hardMaxCacheSize * 2 ** 20,
    };
  }

  const source = sourceOf(openFile(path, { check, make, readOlder }), config);
  const { settings } = source;
  const isFirst = !opened.has(path);
  opened.add(path);
  const differs = config.reconfigure ? difference(settings, config, CHANGEABLE) : undefined;
  const needsChange = isFirst && differs !== undefined;
  if (!isFirst && differs !== undefined && objection(settings, { ...config, reconfigure: false }) !== undefined) {
    warnings.push(`the cache "${name}" stays as it is, as only a thread's first open changes it: ${differs}`);
  }
  // A change gives this warning for its own cap.
  const aboveLimit = needsChange ? undefined : containerWarning(settings.hardMaxCacheSize);
  if (aboveLimit !== undefined) warnings.push(aboveLimit);
  return { ...source, isNew: made?.id === settings.id, needsChange, warnings };
}

/** The cache of this name for a command that looks inside, if there is one. `isOlder` says that it awaits migration. */
export function observeSource(
  name: string,
  directory: string | undefined,
): (Source & { isOlder: boolean }) | undefined {
  const file = observeFile(pathOf(name, directory), { readOlder });
  return file && { ...sourceOf(file, { cleanWindow: 0 }), isObserver: true, isOlder: file.isOlder };
}
