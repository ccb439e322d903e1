import { encodeText } from '../wtf8.js';
import type { PeerClient, Reply, Request } from './client.js';
import { escapeSegment } from './keys.js';
import type { CallOptions, Peer, PeerAnswer, PeerGetOptions } from './peers.js';
import {
  decodeMessage,
  encodeMessage,
  LOAD_HEADER,
  Load,
  PROTOBUF,
  REQUEST,
  RESPONSE,
  RESULT_HEADER,
  Result,
  TTL_HEADER,
  ttlOf,
  type ValueMessage,
} from './protocol.js';

/** A longer path may pass a server's limit on headers, which is 16 KiB in Node and 8 KiB in common proxies. */
const MAX_PATH_LENGTH = 7000;
/** How much of an unexpected reply an error quotes. */
const QUOTED_BYTES = 200;

/** The client's half of groupcache's HTTP protocol. */
export class HttpPeer implements Peer {
  constructor(
    readonly name: string,
    readonly client: PeerClient,
  ) {}

  async get(group: string, key: string, options: PeerGetOptions): Promise<PeerAnswer> {
    this.client.throwIfDown();
    const reply = await this.#send('GET', group, key, options);
    if (reply.status === 200) return this.#readValue(reply);
    const result = reply.headers[RESULT_HEADER];
    if (result === Result.Missing) return { status: 'missing' };
    if (result === Result.LoadFailed) return { status: 'failed', message: reply.body.toString().trimEnd() };
    throw this.#unexpected(reply);
  }

  // Writes try even a peer that counts as down: if it is back, it must not keep the old value.

  async set(group: string, key: string, value: Uint8Array, ttl: number, options: CallOptions): Promise<boolean> {
    const reply = await this.#send('PUT', group, key, options, { value, ttl });
    this.#assertWritten(reply);
    return reply.headers[RESULT_HEADER] !== Result.Refused;
  }

  async remove(group: string, key: string, options: CallOptions): Promise<void> {
    this.#assertWritten(await this.#send('DELETE', group, key, options));
  }

  #send(
    method: Request['method'],
    group: string,
    key: string,
    options: PeerGetOptions,
    entry?: { value: Uint8Array; ttl: number },
  ): Promise<Reply> {
    const groupPath = escapeSegment(group);
    const path = `${groupPath}/${escapeSegment(key)}`;
    const fits = path.length <= MAX_PATH_LENGTH;
    const load = options.forceRefresh ? Load.ForceRefresh : options.overdue && Load.Overdue;
    const loadHeader = load ? { [LOAD_HEADER]: load } : undefined;
    if (fits && entry === undefined) return this.client.send({ method, path, headers: loadHeader }, options);

    const ttl = entry?.ttl ?? Infinity;
    const message = {
      group: encodeText(group),
      key: encodeText(key),
      value: entry?.value,
      expiresAt: Date.now() + ttl,
    };
    const headers = { 'content-type': PROTOBUF, ...loadHeader, ...(ttl !== Infinity && { [TTL_HEADER]: `${ttl}` }) };
    const request = { method, path, headers, body: encodeMessage(REQUEST, message) };
    if (fits) return this.client.send(request, options);
    // A long key goes in the body alone. Go refuses a path without a key, but then takes a path of up to 1 MiB.
    return this.client
      .send({ ...request, method: method === 'GET' ? 'POST' : method, path: groupPath }, options)
      .then((reply) => (reply.status === 400 ? this.client.send(request, options) : reply));
  }

  #readValue({ headers, body }: Reply): PeerAnswer {
    let message: ValueMessage;
    try {
      message = decodeMessage(RESPONSE, body);
    } catch (cause) {
      throw this.client.failure('sent a malformed reply', cause);
    }
    // A message without a value means an empty one, but so would the empty 200 of some other service on that port.
    if (message.value === undefined && headers['content-type'] !== PROTOBUF) {
      throw this.client.failure('sent a reply that is no groupcache message');
    }
    const ttl = ttlOf(message, headers[TTL_HEADER]);
    if (ttl < 0) throw this.client.failure('sent a value that has expired; check that the clocks agree');
    return { status: 'found', value: message.value ?? body.subarray(0, 0), ttl };
  }

  #assertWritten(reply: Reply): void {
    if (reply.status !== 200) throw this.#unexpected(reply);
    if (reply.body.length > 0 || reply.headers['content-type'] === PROTOBUF) {
      throw this.client.failure('answered a write as a read: golang/groupcache cannot set or remove');
    }
  }

  #unexpected({ status, body }: Reply): Error {
    return this.client.failure(`answered ${status}: ${body.toString('utf8', 0, QUOTED_BYTES).trimEnd()}`);
  }
}
