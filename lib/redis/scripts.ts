// The Lua that runs in Redis. Each script is safe to run twice, since a lost connection hides whether it ran.
import { createHash } from 'node:crypto';
import type { Command } from './connection.js';
import { isReply } from './errors.js';
import { NEGATIVE_MARK } from './names.js';
import type { Router } from './router.js';

/** A function that runs a script on keys of one slot. It sends only the digest once the server knows the script. */
function script(source: string) {
  const digest = createHash('sha1').update(source).digest('hex');
  return async (router: Router, keys: readonly Buffer[], ...args: Command): Promise<unknown> => {
    const rest = [String(keys.length), ...keys, ...args];
    try {
      return await router.ask(keys[0]!, ['EVALSHA', digest, ...rest]);
    } catch (error) {
      if (!isReply(error, 'NOSCRIPT')) throw error;
      return router.ask(keys[0]!, ['EVAL', source, ...rest]);
    }
  };
}

/** A lifetime as the scripts take it: whole milliseconds, and 0 for never. */
export function lifetime(ttl: number): string {
  return ttl === Infinity ? '0' : String(Math.ceil(ttl));
}

const ENTRY = `
local value, lease, label = KEYS[1], KEYS[2], KEYS[3]`;

const PUT = `
local function put(name, bytes, ttl)
  if ttl == '0' then redis.call('SET', name, bytes) else redis.call('SET', name, bytes, 'PX', ttl) end
end`;

const LABELLED = `
local function labelled(token)
  local text = redis.call('GET', label)
  return text and string.sub(text, 1, #token) == token and text
end`;

/** SET is the first write, because a full Redis checks its memory limit only at a script's first write. */
const REPLACE = `
local function replace(bytes, ttl, text)
  local old = redis.call('GET', label)
  if bytes then put(value, bytes, ttl) end
  if text ~= '' then put(label, text, ttl) elseif old then redis.call('DEL', label) end
  if not bytes then redis.call('DEL', value) end
  redis.call('DEL', lease)
  return {1, old}
end`;

/** Arguments: bytes, lifetime, label or "". Gives that it stored, and the label it replaced. */
export const WRITE = script(`${ENTRY}${PUT}${REPLACE}
return replace(ARGV[1], ARGV[2], ARGV[3])`);

/**
 * Arguments: token, lifetime, label or "", then the new and the old value, each as "1" and its bytes, or as "0" and "".
 * As WRITE, but only under the lease with this token, and only if no other value has taken the old one's place.
 */
export const WRITE_LEASED = script(`${ENTRY}${PUT}${REPLACE}
local bytes, old = ARGV[4] == '1' and ARGV[5], ARGV[6] == '1' and ARGV[7]
local current = redis.call('GET', value)
if redis.call('GET', lease) == ARGV[1] and (not current or current == old) then
  return replace(bytes, ARGV[2], ARGV[3])
end
local ranBefore = current == bytes and redis.call('GET', label) == ARGV[3]
return {ranBefore and 1 or 0, false}`);

/** Gives whether there was a value, and its label. */
export const REMOVE = script(`${ENTRY}
local old = redis.call('GET', label)
redis.call('DEL', lease, label)
return {redis.call('DEL', value), old}`);

/** Argument: a token. Ends the load or removes the value that has it. Gives whether one had, and the value's label. */
export const REVOKE = script(`${ENTRY}${LABELLED}
if redis.call('GET', lease) == ARGV[1] then return {redis.call('DEL', lease), false} end
local old = labelled(ARGV[1])
if not old then return {0, false} end
redis.call('DEL', value, label)
return {1, old}`);

/** Argument: a token. Gives whether a load, a value or a negative entry has it. Removes a label whose value is gone. */
export const IS_LIVE = script(`${ENTRY}${LABELLED}
if redis.call('GET', lease) == ARGV[1] then return 1 end
local text = labelled(ARGV[1])
if not text then return 0 end
if string.byte(text, -1) == ${NEGATIVE_MARK.charCodeAt(0)} or redis.call('EXISTS', value) == 1 then return 1 end
redis.call('DEL', label)
return 0`);

/**
 * Keeps the record of a load that a caller has given up on. Arguments: an action, the load's token, and for "mark" how
 * long the caller waited. A second run may miscount the attempts, which costs at most a further load.
 *
 * - mark: the load is overdue.
 * - join: gives whether one more attempt may begin. The wait for that is a second, and doubles with each attempt.
 * - leave, end: one attempt stops, or ends the load for all. Each gives whether others are running.
 */
export const OVERDUE = script(`
local action, token = ARGV[1], ARGV[2]
local load = cjson.decode(redis.call('GET', KEYS[1]) or '{}')
if load.token ~= token and action ~= 'mark' then return 0 end
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if action == 'mark' then
  if load.token ~= token then load = {token = token, since = now - ARGV[3], attempts = 1, running = 1} end
elseif action == 'join' then
  if not load.overdue or now - load.since < math.min(1000 * 2 ^ (load.attempts - 1), 60000) then return 0 end
  load.since, load.attempts, load.running = now, load.attempts + 1, load.running + 1
elseif load.running == 1 then
  redis.call('DEL', KEYS[1])
  return 0
elseif action == 'leave' then
  load.running = load.running - 1
end
load.overdue = action ~= 'join'
redis.call('SET', KEYS[1], cjson.encode(load), 'PX', 120000)
return 1`);

/** One key. Arguments: bytes or "" to delete, lifetime. Gives what was there. */
export const SWAP = script(`${PUT}
local old = redis.call('GET', KEYS[1])
if ARGV[1] == '' then redis.call('DEL', KEYS[1]) else put(KEYS[1], ARGV[1], ARGV[2]) end
return old`);

/** One key. Argument: bytes. Deletes the key if it holds them; gives whether it did. */
export const DELETE_IF = script(`
return redis.call('GET', KEYS[1]) == ARGV[1] and redis.call('DEL', KEYS[1]) or 0`);

/**
 * A tag's members are scored by their end, on the clock of the tag's server. The set ends with the last of them.
 * A set that has become empty is not touched again: in a slot that is moving, that would be an error.
 */
const TAG = `
local tag = KEYS[1]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function tidy(size)
  local ended = size > 0 and math.min(redis.call('ZCOUNT', tag, '-inf', now - 1), 256) or 0
  if ended > 0 then redis.call('ZREMRANGEBYRANK', tag, 0, ended - 1) end
  if ended == size then return end
  local last = tonumber(redis.call('ZRANGE', tag, -1, -1, 'WITHSCORES')[2])
  if last == math.huge then redis.call('PERSIST', tag)
  else redis.call('PEXPIREAT', tag, string.format('%.0f', last + 1)) end
end`;

/**
 * A tag. Arguments: member, lifetime, a count, and "exactly" if the lifetime may replace a longer one. Adds the member;
 * gives that many members at random.
 */
export const ENLIST = script(`${TAG}
local score = ARGV[2] == '0' and 'inf' or string.format('%.0f', now + ARGV[2])
redis.call('ZADD', tag, ARGV[4] == 'exactly' and 'CH' or 'GT', score, ARGV[1])
local sample = redis.call('ZRANDMEMBER', tag, ARGV[3])
tidy(redis.call('ZCARD', tag))
return sample`);

/** A tag. Arguments: the members to remove. */
export const DELIST = script(`${TAG}
local size = redis.call('ZCARD', tag)
tidy(size - redis.call('ZREM', tag, unpack(ARGV)))`);

/**
 * The log is a sorted set of the running loads, scored by minus their start, and of the tags that were invalidated
 * since the oldest of them began, scored by that time. It exists only while loads run. Times are microseconds, and a
 * load is dropped after five minutes, in case it has died.
 */
const LOG = `
local log, LIFETIME_MS = KEYS[1], 300000
local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local function text(number) return string.format('%.0f', number) end
local function trim()
  redis.call('ZREMRANGEBYSCORE', log, text(LIFETIME_MS * 1000 - now), '(0')
  local oldest = redis.call('ZREVRANGEBYSCORE', log, '(0', '-inf', 'WITHSCORES', 'LIMIT', 0, 1)[2]
  if oldest then redis.call('ZREMRANGEBYSCORE', log, 0, '(' .. text(-oldest)) else redis.call('DEL', log) end
  return oldest
end`;

/** The log. Argument: a load's id. */
export const BEGIN_LOAD = script(`${LOG}
redis.call('ZADD', log, 'NX', text(-now), ARGV[1])
redis.call('PEXPIRE', log, LIFETIME_MS)`);

/** The log. Arguments: a load's id, then tags. Gives whether none of them was invalidated since the load began. */
export const END_LOAD = script(`${LOG}
local start = redis.call('ZSCORE', log, ARGV[1])
if not start then return 0 end
local untouched = 1
for index = 2, #ARGV do
  if tonumber(redis.call('ZSCORE', log, '#' .. ARGV[index]) or 0) >= -start then untouched = 0 end
end
redis.call('ZREM', log, ARGV[1])
trim()
return untouched`);

/** The log. Arguments: the tags that are being invalidated. A full Redis allows ZADD once `trim` has written. */
export const LOG_INVALIDATION = script(`${LOG}
if redis.call('ZCARD', log) == 0 or not trim() then return end
for _, tag in ipairs(ARGV) do redis.call('ZADD', log, text(now), '#' .. tag) end`);
