import { constants } from 'node:buffer';
import type { ConnectionOptions } from 'node:tls';
import { crc32 } from 'node:zlib';
import { TOKEN } from '../http/token.js';
import { BigCacheError } from '../index.js';
import { BOOLEAN, checkOptions, FUNCTION, integerRule, MAX_TIMER_MS, type Rule, stringRule } from '../internal.js';
import type { HashFn } from './ring.js';

/** The options of an `HttpPool`. The first three must be the same in every member of a fleet. */
export interface HttpPoolOptions {
  /** The path under which groups are served, with a slash at each end. Default `/_groupcache/`. */
  readonly basePath?: string | undefined;
  /** Points on the ring for each peer. Default 50. */
  readonly replicas?: number | undefined;
  /** Places peers and keys on the ring. Default CRC-32. */
  readonly hashFn?: HashFn | undefined;
  /** Milliseconds that a peer has to connect and answer in full. Keep it above your slowest load. Default 5,000. */
  readonly timeout?: number | undefined;
  /** Milliseconds for which reads skip a peer that was unreachable or timed out. Default 5,000. */
  readonly retryAfter?: number | undefined;
  /** Connections to each peer; further calls wait in line. Default 256. */
  readonly maxSockets?: number | undefined;
  /** The largest body of a request or a reply. Default 64 MiB. */
  readonly maxBodyBytes?: number | undefined;
  /** Sent with every request as a bearer token, and required of every request. Visible ASCII characters. */
  readonly secret?: string | undefined;
  /** Lets anyone who reaches the handler set and remove keys, when there is no `secret`. Default false. */
  readonly allowUnauthenticatedWrites?: boolean | undefined;
  /** For connections to `https:` peers: `ca`, `cert`, `key` and the like. */
  readonly tls?: ConnectionOptions | undefined;
}

const DEFAULTS = {
  basePath: '/_groupcache/',
  replicas: 50,
  hashFn: crc32 as HashFn,
  timeout: 5000,
  retryAfter: 5000,
  maxSockets: 256,
  maxBodyBytes: 64 * 2 ** 20,
  secret: undefined as string | undefined,
  allowUnauthenticatedWrites: false,
  tls: {} as ConnectionOptions,
};

/** {@link HttpPoolOptions}, checked and with the defaults filled in. */
export type PoolSettings = Readonly<typeof DEFAULTS>;

const MAX_REPLICAS = 100_000;
/** Each connection takes a port. */
const MAX_SOCKETS = 65_535;

const RULES: Record<keyof HttpPoolOptions, Rule> = {
  basePath: stringRule('a path with a slash at each end', (path) => /^\/([\w.~-]+\/)*$/.test(path)),
  replicas: integerRule(1, MAX_REPLICAS),
  hashFn: FUNCTION,
  timeout: integerRule(1, MAX_TIMER_MS),
  retryAfter: integerRule(0, MAX_TIMER_MS),
  maxSockets: integerRule(1, MAX_SOCKETS),
  maxBodyBytes: integerRule(1, constants.MAX_LENGTH),
  secret: TOKEN,
  allowUnauthenticatedWrites: BOOLEAN,
  tls: ['an object', (value) => typeof value === 'object' && value !== null],
};

/** Checks the options and fills in the defaults. */
export function resolvePoolOptions(options: HttpPoolOptions = {}): PoolSettings {
  return { ...DEFAULTS, ...checkOptions('the options of HttpPool', options, RULES) } as PoolSettings;
}

/** Parses a peer's base URL, which `what` names in an error. */
export function checkPeerUrl(what: string, url: unknown): URL {
  if (typeof url !== 'string') throw new TypeError(`${what} must be a string`);
  const parsed = URL.canParse(url) ? new URL(url) : undefined;
  if (parsed && /^https?:\/\/[^\s?#@]+$/i.test(url)) return parsed;
  throw new BigCacheError(
    'ERR_CONFIG',
    `${what} must look like http://host:port or https://host:port, with no user, query or fragment`,
  );
}
