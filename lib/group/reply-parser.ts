// Reads HTTP/1.1 replies (RFC 9112). A fetch through node:http's client costs more than all the rest of it together.

/** A whole reply, of any status. */
export interface Reply {
  readonly status: number;
  /** By lower-case name. The values of a repeated header are joined with commas. */
  readonly headers: ReadonlyMap<string, string>;
  readonly body: Buffer;
  /** Whether the connection can carry another request. */
  readonly reusable: boolean;
}

/** A reply whose body passes the parser's limit. */
export class BodyTooBig extends Error {}

/** The limit on a head, and on a line between chunks. */
const MAX_TEXT_BYTES = 16 * 1024;
const NOTHING = Buffer.alloc(0);
const LINE_END = Buffer.from('\r\n');
const HEAD_END = Buffer.from('\r\n\r\n');
const STATUS_LINE = /^HTTP\/1\.([01]) ([1-5]\d\d)(?: |$)/;
const CHUNK_SIZE = /^([0-9a-f]+)[ \t]*(?:;|$)/i;
const DECIMAL = /^\d+$/;
const CLOSE = /\bclose\b/i;

/** What the parser reads next. */
type Step = 'head' | 'body' | 'chunk-size' | 'chunk' | 'chunk-end' | 'trailer' | 'done';

/** Puts one reply together from the pieces in which it arrives. Whatever could be read in two ways is an error. */
export class ReplyParser {
  readonly #maxBodyBytes: number;
  readonly #headers = new Map<string, string>();
  readonly #pieces: Buffer[] = [];
  #step: Step = 'head';
  #input: Buffer = NOTHING;
  /** Where the unread part of `#input` starts. */
  #at = 0;
  #status = 0;
  #keepAlive = false;
  #bodyBytes = 0;
  /** What is missing of the body or the chunk; `Infinity` for a body that ends with the connection. */
  #missing = 0;

  constructor(maxBodyBytes: number) {
    this.#maxBodyBytes = maxBodyBytes;
  }

  /** Whether any byte has arrived. */
  get started(): boolean {
    return this.#input !== NOTHING;
  }

  /** Takes the next piece, and gives the reply once it is whole. Throws if it is malformed or too big. */
  push(piece: Buffer): Reply | undefined {
    this.#input = this.#at === this.#input.length ? piece : Buffer.concat([this.#input.subarray(this.#at), piece]);
    this.#at = 0;
    for (let next = this.#advance(); next !== undefined; next = this.#advance()) {
      // Bytes after the end belong to no request, and must not be taken for the next one's reply.
      if (next === 'done') return this.#reply(this.#keepAlive && this.#at === this.#input.length);
      this.#step = next;
    }
    return undefined;
  }

  /** The peer has closed the connection. Gives the reply if that is how it ends. */
  finish(): Reply | undefined {
    return this.#missing === Infinity ? this.#reply(false) : undefined;
  }

  /** Reads one step and gives the next, or `undefined` if more input is needed. */
  #advance(): Step | undefined {
    const step = this.#step;
    if (step === 'body') return this.#takeBytes() ? 'done' : undefined;
    if (step === 'chunk') return this.#takeBytes() ? 'chunk-end' : undefined;
    const text = this.#takeText(step === 'head' ? HEAD_END : LINE_END);
    if (text === undefined) return undefined;
    if (step === 'head') return this.#readHead(text);
    if (step === 'chunk-size') return this.#readChunkSize(text);
    if (step === 'trailer') return text === '' ? 'done' : 'trailer';
    if (text !== '') throw new Error('a chunk is longer than its size');
    return 'chunk-size';
  }

  #readHead(text: string): Step {
    const lines = text.split('\r\n');
    const match = STATUS_LINE.exec(lines[0]!);
    if (match === null) throw new Error('the reply is not HTTP/1');
    this.#status = Number(match[2]);
    // An interim reply, such as 100 Continue, is followed by the real one.
    if (this.#status < 200) return 'head';

    const headers = this.#headers;
    for (let i = 1; i < lines.length; i++) {
      const line = lines[i]!;
      const colon = line.indexOf(':');
      const name = line.slice(0, colon).toLowerCase();
      if (colon < 1 || name !== name.trim()) throw new Error('a header is malformed');
      const value = line.slice(colon + 1).trim();
      const earlier = headers.get(name);
      headers.set(name, earlier === undefined ? value : `${earlier}, ${value}`);
    }
    this.#keepAlive = match[1] === '1' && !CLOSE.test(headers.get('connection') ?? '');
    return this.#status === 204 || this.#status === 304 ? 'done' : this.#readFraming();
  }

  #readFraming(): Step {
    const length = this.#headers.get('content-length');
    const encoding = this.#headers.get('transfer-encoding');
    if (encoding !== undefined) {
      if (encoding.toLowerCase() !== 'chunked' || length !== undefined) throw new Error('the framing is unclear');
      return 'chunk-size';
    }
    if (length === undefined) this.#missing = Infinity;
    else if (DECIMAL.test(length)) this.#expect(Number(length));
    else throw new Error('the length is malformed');
    return 'body';
  }

  #readChunkSize(text: string): Step {
    const match = CHUNK_SIZE.exec(text);
    if (match === null) throw new Error('the size of a chunk is malformed');
    this.#expect(Number.parseInt(match[1]!, 16));
    return this.#missing === 0 ? 'trailer' : 'chunk';
  }

  #expect(bytes: number): void {
    if (this.#bodyBytes + bytes > this.#maxBodyBytes) throw new BodyTooBig();
    this.#missing = bytes;
  }

  /** Takes what has arrived of the body or the chunk, and says whether that was all. */
  #takeBytes(): boolean {
    const count = Math.min(this.#missing, this.#input.length - this.#at);
    if (count > 0) this.#pieces.push(this.#input.subarray(this.#at, this.#at + count));
    this.#at += count;
    this.#missing -= count;
    this.#bodyBytes += count;
    if (this.#bodyBytes > this.#maxBodyBytes) throw new BodyTooBig();
    return this.#missing === 0;
  }

  #takeText(terminator: Buffer): string | undefined {
    const start = this.#at;
    const end = this.#input.indexOf(terminator, start);
    if ((end === -1 ? this.#input.length : end) - start > MAX_TEXT_BYTES) throw new Error('the head is too long');
    if (end === -1) return undefined;
    this.#at = end + terminator.length;
    return this.#input.toString('latin1', start, end);
  }

  #reply(reusable: boolean): Reply {
    const body = this.#pieces.length === 1 ? this.#pieces[0]! : Buffer.concat(this.#pieces);
    return { status: this.#status, headers: this.#headers, body, reusable };
  }
}
