/** An entry's tags, as it holds them: for each its shape, its hash and its words, encoded as a key is. */
import { wrongType } from '../arguments.js';
import { BigCacheError } from '../errors.js';
import { readWords } from '../shard/copy.js';
import { keyWords, META, tagsAddress, tagWordsOf } from '../shard/entry.js';
import { decodeKey, Key, type Seed } from '../shard/key.js';
import type { Pages } from '../shard/pages.js';

export const MAX_TAGS = 256;
export const MAX_TAG_BYTES = 1024;

export const TAG_SHAPE = 0;
export const TAG_HASH = 1;
export const TAG_TEXT = 2;

/** The tag that is being encoded or looked up. */
export const currentTag = new Key(MAX_TAG_BYTES);

/** Where a list is put together. It grows to the longest list so far. */
let list = new Int32Array(256);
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

/** The result holds until the next call. */
export function encodeTags(tags: readonly string[], seed: Seed): Int32Array {
  let length = 0;
  for (const tag of tags) {
    currentTag.encode(tag, seed);
    const end = length + TAG_TEXT + currentTag.length;
    if (end > list.length) {
      const longer = new Int32Array(2 * end);
      longer.set(list);
      list = longer;
      views = [];
    }
    list[length + TAG_SHAPE] = currentTag.shape;
    list[length + TAG_HASH] = currentTag.hash;
    for (let i = 0; i < currentTag.length; i++) list[length + TAG_TEXT + i] = currentTag.words[i]!;
    length = end;
  }
  if (length > 256) return list.subarray(0, length);
  views[length] ??= list.subarray(0, length);
  return views[length]!;
}

/** The tags of an entry; the lock must be held. */
export function tagsOf(pages: Pages, entry: number): string[] {
  const meta = pages.words[entry + META]!;
  const length = tagWordsOf(pages, entry, meta);
  const tags: string[] = [];
  if (length === 0) return tags;
  const words = new Int32Array(length);
  readWords(pages, tagsAddress(pages, entry, meta), words, 0, length);
  const bytes = Buffer.from(words.buffer);
  for (let at = 0; at < length; at += TAG_TEXT + keyWords(words[at + TAG_SHAPE]!)) {
    tags.push(decodeKey(bytes, (at + TAG_TEXT) * 4, words[at + TAG_SHAPE]!));
  }
  return tags;
}
