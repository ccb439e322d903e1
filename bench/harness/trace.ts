import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';

/** A sequence of requests. */
export interface Trace {
  /** For each request, the index of its key in `keys`. */
  readonly requests: Uint32Array;
  /** The distinct keys, in order of first use. */
  readonly keys: readonly string[];
}

/** Reads a trace: text with one key a line, plain or gzipped. */
export async function readTrace(path: string): Promise<Trace> {
  const file = await readFile(path);
  const text = (file[0] === 0x1f && file[1] === 0x8b ? gunzipSync(file) : file).toString();
  const ids = new Map<string, number>();
  const requests: number[] = [];
  for (const line of text.split('\n')) {
    const key = line.trim();
    if (key === '') continue;
    if (!ids.has(key)) ids.set(key, ids.size);
    requests.push(ids.get(key)!);
  }
  return { requests: Uint32Array.from(requests), keys: [...ids.keys()] };
}

/** The traces in a folder (`NAME.txt` or `NAME.txt.gz`), as paths by name. */
export async function listTraces(folder: string): Promise<Map<string, string>> {
  const traces = new Map<string, string>();
  for (const file of (await readdir(folder)).sort()) {
    const name = /^(.+)\.txt(\.gz)?$/.exec(file)?.[1];
    if (name !== undefined) traces.set(name, join(folder, file));
  }
  return traces;
}
