/**
 * Reads a file of version 1. All that follows its header is laid out as it is today, so the cache is migrated where it
 * lies: it gets a header that says where its parts are. Nothing here may depend on how today's parts are chosen.
 */
import { chooseGeometry } from '../cache/geometry.js';
import { configOf, FORMAT, fromDescription, type Settings, toDescription } from '../cache/settings.js';
import type { Boot } from '../memory/boot.js';
import { alignForMapping, type StoredCache } from '../memory/header.js';

const LENGTH_AT = 20;
const TEXT_AT = 24;
/** The fields of the control buffer start here. The part before them has become the place of the version words. */
const FIELDS_AT = 128 * 1024;
const VERSIONS = 16_384;
/** Version 1 counted this for each slot in what is allocated from the start. */
const SLOT_LOCK_BYTES = 8;

interface Header {
  readonly id: string;
  readonly boot: Boot;
  /** The regions are the data arenas, then that of invalidations, then the overflow. Each is aligned. */
  readonly layout: { readonly controlBytes: number; readonly regionBytes: readonly number[] };
  readonly description: string;
}

/** Its settings had these fields too, and `overflowBytes` was the size of that region. */
type OldSettings = Settings & Readonly<Record<'slots' | 'blocks' | 'tagPageBytes' | 'outboxBytes', number>>;

/** Returns undefined if the file is damaged. */
export function readOlder(_version: number, start: Buffer, fileBytes: number): StoredCache | undefined {
  try {
    const text = start.toString('utf8', TEXT_AT, TEXT_AT + start.readUInt32LE(LENGTH_AT));
    const { id, boot, layout, description } = JSON.parse(text) as Header;
    const { slots, blocks, tagPageBytes, outboxBytes, ...old } = fromDescription(description) as OldSettings;
    const controlAt = FIELDS_AT - VERSIONS * Int32Array.BYTES_PER_ELEMENT;
    const arenasAt = FIELDS_AT + alignForMapping(layout.controlBytes);
    const arenaStride = alignForMapping(layout.regionBytes[0]!);
    const tags = { offset: arenasAt + old.arenas * arenaStride, bytes: old.tagBytes, pageBytes: tagPageBytes };
    const overflow = {
      offset: tags.offset + alignForMapping(tags.bytes),
      bytes: old.overflowBytes,
      pageBytes: old.pageBytes,
    };
    if (old.format !== 'bigcache/2' || overflow.offset + alignForMapping(overflow.bytes) !== fileBytes)
      return undefined;
    const settings: Settings = {
      ...old,
      format: FORMAT,
      frame: { shards: old.shards, arenas: old.arenas, slots, blocks, versions: VERSIONS, controlAt, tags, overflow },
      headersAt: 0,
      arenasAt,
      arenaStride,
      fixedBytes: layout.controlBytes + slots * SLOT_LOCK_BYTES,
      overflowBytes: outboxBytes,
      hasFixedShards: old.shards !== defaultShards(old),
      earlier: [],
      changes: 0,
      pastStatistics: [],
    };
    const control = { offset: controlAt, bytes: FIELDS_AT + layout.controlBytes - controlAt };
    return { header: { id, boot, control, fileBytes }, description: toDescription(settings) };
  } catch {
    return undefined;
  }
}

/** Version 1 did not record whether the config named the number of shards. One that is not the default was named. */
const defaultShards = (settings: Settings): number =>
  chooseGeometry(configOf(settings), { isNamed: true, hasCallbacks: true }).shards;
