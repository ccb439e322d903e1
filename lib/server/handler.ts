import type { RequestListener } from 'node:http';
import { TOKEN } from '../http/token.js';
import type { BigCache } from '../index.js';
import { checkOptions, numberRule, type Rule, typed } from '../internal.js';
import { createRoutes, type HandlerOptions } from './routes.js';

const RULES: Record<keyof HandlerOptions, Rule> = {
  token: typed(TOKEN, (value) => typeof value === 'string'),
  maxBodyBytes: typed(
    numberRule('a number above 0', (n) => n > 0),
    (value) => typeof value === 'number',
  ),
};

/**
 * Gives a `node:http` request listener that serves `cache` with the routes of the `bigcache` command. It answers every
 * request that it is given and never throws; a failure is a 500 and goes to the cache's logger.
 */
export function createHandler(cache: BigCache, options: HandlerOptions = {}): RequestListener {
  const serve = createRoutes(cache, checkOptions('the options of createHandler', options, RULES));
  return (request, response) => serve(request, response, false);
}
