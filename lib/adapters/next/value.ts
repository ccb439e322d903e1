/** What Next.js gives to a `cacheHandler` and takes from it, and how the values are stored. */

/** Where a page or a route carries its tags, with commas between them. */
export const TAGS_HEADER = 'x-next-cache-tags';

/** A page's lifetime, in seconds. */
export interface CacheControl {
  revalidate: number | false;
  expire?: number | undefined;
}

export interface GetContext {
  kind?: string;
  revalidate?: number | false | undefined;
  tags?: string[] | undefined;
  /** The tags that Next.js derives from the path of the page that is being rendered. */
  softTags?: string[] | undefined;
}

export interface SetContext {
  kind?: string | undefined;
  fetchCache?: boolean | undefined;
  tags?: string[] | undefined;
  cacheControl?: CacheControl | undefined;
}

export interface Hit {
  lastModified: number;
  value: Value | null;
  cacheControl?: CacheControl | undefined;
}

/** A page, a route's response, an image or a fetch, with the fields that the handler looks at. */
export interface Value {
  kind: string;
  html?: unknown;
  pageData?: unknown;
  headers?: Record<string, unknown> | undefined;
  /** Of a fetch, or of `unstable_cache`. */
  data?: { body?: unknown } | undefined;
  tags?: string[] | undefined;
  revalidate?: number | undefined;
}

/** A value with each body that Next.js gives as text turned into bytes. */
export interface PackedValue {
  rest: Value | null;
  html?: Buffer;
  pageData?: Buffer;
  fetchBody?: Buffer;
  fetchEncoding?: 'base64' | 'utf8';
}

export function pack(value: Value | null): PackedValue {
  if (!value) return { rest: null };
  const { html, pageData, data } = value;
  const rest = { ...value };
  const packed: PackedValue = { rest };
  if (typeof html === 'string') {
    packed.html = Buffer.from(html);
    rest.html = undefined;
  }
  if (pageData !== undefined) {
    // A page's props reach the browser as JSON, and may hold what V8 cannot serialize.
    packed.pageData = Buffer.from(JSON.stringify(pageData));
    rest.pageData = undefined;
  }
  if (typeof data?.body === 'string') {
    // The body of a fetch is base64, and that of `unstable_cache` is JSON. Nothing else tells them apart.
    const decoded = Buffer.from(data.body, 'base64');
    packed.fetchEncoding = decoded.toString('base64') === data.body ? 'base64' : 'utf8';
    packed.fetchBody = packed.fetchEncoding === 'base64' ? decoded : Buffer.from(data.body);
    rest.data = { ...data, body: undefined };
  }
  return packed;
}

export function unpack({ rest, html, pageData, fetchBody, fetchEncoding }: PackedValue): Value | null {
  if (rest === null) return null;
  if (html) rest.html = html.toString();
  if (pageData) rest.pageData = JSON.parse(pageData.toString());
  if (fetchBody) rest.data!.body = fetchBody.toString(fetchEncoding);
  return rest;
}

/** A page or a route carries its tags in a header, and a fetch in a field. */
export function tagsOf(value: Value | null): string[] {
  const header = value?.headers?.[TAGS_HEADER];
  return typeof header === 'string' ? header.split(',') : (value?.tags ?? []);
}
