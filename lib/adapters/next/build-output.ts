/**
 * The pages, routes and fetches that `next build` has left on disk, and what has happened to them since.
 *
 * The cache cannot remember the latter alone, since it may evict any record. For an ordinary entry a lost record counts
 * as a revalidation, but here either guess is wrong: one brings back a page that was replaced, and the other drops a
 * page that only the build could render. So these revalidations are also noted in files under `.next/cache`. There is
 * at most one for each tag and each key of the build, and it lists the times at which the build's version expires.
 */
import { createHash } from 'node:crypto';
import { appendFileSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Build, isBuilding, manifestStats } from './build.js';
import type { Internals } from './internals.js';
import { type Hit, type SetContext, TAGS_HEADER, type Value } from './value.js';

type Headers = Record<string, string | undefined>;

/** The part of `prerender-manifest.json` that is used here. */
interface Manifest {
  routes: Record<string, { initialHeaders?: Headers }>;
  dynamicRoutes: Record<string, { fallbackHeaders?: Headers }>;
  notFoundRoutes: string[];
}

export class BuildOutput {
  readonly #distDir: string;
  readonly #build: Build;
  readonly #next: Internals;
  readonly #notesFolder: string;
  #contents: { tags: Set<string | undefined>; notFoundRoutes: Set<string> } | undefined;
  #hasWarned = false;

  /** Servers share their notes if they have the same `scope`: the cache's name and the prefix. */
  constructor(distDir: string, build: Build, next: Internals, scope: string) {
    this.#distDir = distDir;
    this.#build = build;
    this.#next = next;
    this.#notesFolder = join(distDir, 'cache', 'bigcache', digest(`${build.id} ${scope}`));
  }

  /** What the build has for this key, whether or not it is still valid. */
  async read(key: string, context: { kind?: string | undefined }): Promise<Hit | null> {
    if (context.kind === 'IMAGE') return null;
    if (context.kind !== 'FETCH') return this.#next.files(false).get(key, context);
    // Given tags that the file lacks, Next.js would write it again.
    const hit = await this.#next.files(true).get(key, { kind: 'FETCH', tags: [] });
    // The folder keeps the fetches of earlier builds, and their revalidations never reached it.
    return hit && hit.lastModified >= Math.floor(this.#build.compiledAt) ? hit : null;
  }

  /** Takes note of a new value. During the build, a fetch goes to disk for the other workers and for the servers. */
  async replace(key: string, value: Value | null, context: SetContext): Promise<void> {
    if (isBuilding()) return context.fetchCache ? this.#next.files(true).set(key, value, context) : undefined;
    if (this.isReplaced(key)) return;
    // Not every version of Next.js names the kind here. A redirect or `null` comes from the Pages Router.
    const kind = context.kind ?? (value === null || value.kind === 'REDIRECT' ? 'PAGES' : value.kind);
    // Where the build found no page, it left no file, and Next.js answers each miss with its 404.
    const route = key.replace(/^.*?\/\$(?=\/)/, '');
    const wasNotFound = value !== null && kind === 'PAGES' && this.#manifest().notFoundRoutes.has(route);
    if (wasNotFound || (await this.read(key, { ...context, kind }))) this.#note(`key ${key}`, 0);
  }

  /** Whether the folder now holds another build than the one that this process runs. */
  isRebuilt(): boolean {
    return manifestStats(this.#distDir)?.mtimeMs !== this.#build.compiledAt;
  }

  /** Whether a server has stored a newer value than the build's. */
  isReplaced(key: string): boolean {
    return this.#noted(`key ${key}`).length > 0;
  }

  /** Takes note of a revalidation, for those of the tags that the build has used. */
  revalidate(tags: readonly string[], deadline: number): void {
    for (const tag of tags) if (this.#manifest().tags.has(tag)) this.#note(`tag ${tag}`, deadline);
  }

  /** The deadlines of the noted revalidations of these tags. */
  deadlines(tags: readonly string[]): number[] {
    return tags.flatMap((tag) => (this.#manifest().tags.has(tag) ? this.#noted(`tag ${tag}`) : []));
  }

  #manifest() {
    if (this.#contents === undefined) {
      const text = readIfThere(join(this.#distDir, 'prerender-manifest.json')) || '{}';
      const { routes = {}, dynamicRoutes = {}, notFoundRoutes }: Partial<Manifest> = JSON.parse(text);
      const headers = [
        ...Object.values(routes).map((route) => route.initialHeaders),
        ...Object.values(dynamicRoutes).map((route) => route.fallbackHeaders),
      ];
      const tags = new Set(headers.flatMap((each) => each?.[TAGS_HEADER]?.split(',')));
      this.#contents = { tags, notFoundRoutes: new Set(notFoundRoutes) };
    }
    return this.#contents;
  }

  #noted(subject: string): number[] {
    return (readIfThere(join(this.#notesFolder, digest(subject))).match(/\S+/g) ?? []).map(Number);
  }

  #note(subject: string, deadline: number): void {
    if (this.#noted(subject).some((earlier) => earlier <= deadline)) return;
    try {
      mkdirSync(this.#notesFolder, { recursive: true });
      // Appending loses nothing when two processes write at once.
      appendFileSync(join(this.#notesFolder, digest(subject)), `${deadline}\n`);
    } catch (error) {
      const risk = "after an eviction, a revalidated page may fall back to the build's version";
      if (!this.#hasWarned) process.emitWarning(`bigcache/next: ${risk}: ${(error as Error).message}`);
      this.#hasWarned = true;
    }
  }
}

const digest = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, 32);

function readIfThere(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
