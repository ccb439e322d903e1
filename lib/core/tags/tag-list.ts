/** An entry's tags, as it holds them: for each its shape, its hash and its words, encoded as a key is. */
import { wrongType } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import type { Arena } from '../shard/arena.js';
import { extrasOf, keyWords, tagsOffset, tagWords } from '../shard/entry.js';
import { Key, type Seed } from '../shard/key.js';

export const MAX_TAGS = 256;
export const MAX_TAG_BYTES = 1024;

export const TAG_SHAPE = 0;
export const TAG_HASH = 1;
export const TAG_TEXT = 2;

/** Views of the list up to this length are kept. */
const KEPT_VIEWS = 256;

const scratch = new Key();
/** Where a list is put together. It grows to the longest list so far. */
let list = new Int32Array(KEPT_VIEWS);
/** Views of `list`, by their length. */
let views: Int32Array[] = [];

/** Checks a user's tags, and returns a copy. An entry's are `limited` in number; those to invalidate are not. */
export function checkTags(tags: readonly string[], limited = true): string[] {
  if (!Array.isArray(tags)) throw wrongType('tags', 'an array of strings', tags);
  const copy = limited && tags.length > MAX_TAGS ? [...new Set<string>(tags)] : [...(tags as string[])];
  for (const tag of copy) {
    if (typeof tag !== 'string') throw wrongType('a tag', 'a string', tag);
    if (tag.length * 3 > MAX_TAG_BYTES && Buffer.byteLength(tag) > MAX_TAG_BYTES) {
      throw new BigCacheError(
        'ERR_TAG_LIMIT',
        `a tag may take ${MAX_TAG_BYTES} bytes of UTF-8; use a digest of a longer one`,
      );
    }
  }
  if (limited && copy.length > MAX_TAGS) {
    throw new BigCacheError(
      'ERR_TAG_LIMIT',
      `an entry may have ${MAX_TAGS} tags, not ${copy.length}; use broader tags`,
    );
  }
  return copy;
}

/** Makes `key` the key of a tag's record. */
export function encodeTag(key: Key, tag: string, seed: Seed): void {
  key.encode(tag, seed);
  key.toggleInternal();
}

/** The result holds until the next call. */
export function encodeTags(tags: readonly string[], seed: Seed): Int32Array {
  let length = 0;
  for (const tag of tags) {
    encodeTag(scratch, tag, seed);
    const end = length + TAG_TEXT + scratch.length;
    if (end > list.length) {
      const longer = new Int32Array(2 * end);
      longer.set(list);
      list = longer;
      views = [];
    }
    list[length + TAG_SHAPE] = scratch.shape;
    list[length + TAG_HASH] = scratch.hash;
    for (let i = 0; i < scratch.length; i++) list[length + TAG_TEXT + i] = scratch.words[i]!;
    length = end;
  }
  if (length > KEPT_VIEWS) return list.subarray(0, length);
  views[length] ??= list.subarray(0, length);
  return views[length]!;
}

/** The tags of an entry. The lock must be held. */
export function tagsOf(arena: Arena, entry: number): string[] {
  const { words } = arena;
  const tags: string[] = [];
  const start = tagsOffset(words, entry);
  for (let offset = start, end = start + tagWords(extrasOf(words, entry)); offset < end; ) {
    const shape = words[arena.advance(entry, offset + TAG_SHAPE)]!;
    scratch.load(arena, arena.advance(entry, offset + TAG_TEXT), shape);
    tags.push(scratch.toString());
    offset += TAG_TEXT + keyWords(shape);
  }
  return tags;
}
