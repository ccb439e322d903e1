/** The options of `withCodec`, and how a view's defaults combine with the options of a call. */
import { checkObject, checkOptions, MAX_KEY_BYTES, numberRule, type Rule, stringRule, TIME } from '../arguments.js';
import { SET_OPTIONS, type SetOptions } from '../cache/options.js';
import type { LoadOptions } from '../load/request.js';
import { checkTags, MAX_TAG_BYTES, MAX_TAGS } from '../tags/tag-list.js';

/** The options of `withCodec`. Those of `set` and `getOrLoad` are the view's defaults, and a call's `tags` are added. */
export interface ViewOptions extends Omit<LoadOptions, 'signal' | 'forceRefresh'> {
  /**
   * This thread keeps so many MiB of the values that it reads often, decoded, and gives them again for as long as they
   * are right. Every value of the view is then deeply frozen. The size counted is the encoded one. Default: 0, for none.
   */
  keepDecoded?: number | undefined;
  /** Put before each key. Loaders and iteration see keys without it, and iteration and `reset` cover only these keys. */
  prefix?: string | undefined;
}

function areTags(tags: unknown): boolean {
  try {
    checkTags(tags as string[]);
    return true;
  } catch {
    return false;
  }
}

const RULES: Record<keyof ViewOptions, Rule> = {
  keepDecoded: numberRule('a finite number of MiB, 0 or more', (n) => n >= 0 && n < Infinity),
  prefix: stringRule(`a string of at most ${MAX_KEY_BYTES} bytes`, (text) => Buffer.byteLength(text) <= MAX_KEY_BYTES),
  ttl: TIME,
  cost: numberRule('a number, 0 or more', (n) => n >= 0),
  tags: [`an array of at most ${MAX_TAGS} strings, each of at most ${MAX_TAG_BYTES} bytes`, areTags],
  staleWhileRevalidate: TIME,
  staleIfError: TIME,
  timeout: TIME,
  negativeTtl: TIME,
};

/** A view's options, checked. The defaults are `undefined` where there are none. */
export interface ViewSettings {
  readonly prefix: string;
  readonly keptBytes: number;
  readonly setDefaults: SetOptions | undefined;
  readonly loadDefaults: LoadOptions | undefined;
}

const unlessEmpty = <T extends object>(options: T): T | undefined =>
  Object.keys(options).length === 0 ? undefined : options;

export function checkViewOptions(options: ViewOptions = {}): ViewSettings {
  const { prefix = '', keepDecoded = 0, ...loadDefaults } = checkOptions('the options of withCodec', options, RULES);
  if (loadDefaults.tags !== undefined) loadDefaults.tags = [...loadDefaults.tags];
  const { timeout: _timeout, negativeTtl: _negativeTtl, ...setDefaults } = loadDefaults;
  return {
    prefix,
    keptBytes: keepDecoded * 2 ** 20,
    setDefaults: unlessEmpty(setDefaults),
    loadDefaults: unlessEmpty(loadDefaults),
  };
}

/** The view's tags and then the call's. Tags that are no array are passed on, for the cache to refuse. */
export function joinTags(defaults: readonly string[], own: readonly string[] | undefined): readonly string[] {
  if (own === undefined) return defaults;
  return Array.isArray(own) ? [...new Set([...defaults, ...own])] : own;
}

const CALL_OPTIONS = [...SET_OPTIONS, 'timeout', 'negativeTtl', 'signal', 'forceRefresh'];

/** A call's options, with the defaults for those that it leaves out. The cache checks the result. */
export function withDefaults<O extends SetOptions>(defaults: O | undefined, own: O | undefined): O | undefined {
  if (defaults === undefined || own === undefined) return own === undefined ? defaults : own;
  checkObject('options', own);
  const merged = { ...own };
  // By name, since an option may be inherited or a getter, which a spread leaves out.
  for (const name of CALL_OPTIONS as (keyof O)[]) {
    const given = own[name];
    const value = given === undefined ? defaults[name] : given;
    if (value !== undefined) merged[name] = value;
  }
  if (defaults.tags !== undefined) merged.tags = joinTags(defaults.tags, own.tags);
  return merged;
}
