/**
 * The policy's Float64 fields in a shard's header. They start as 0. Each stands alone and is set by one store, so
 * whatever a dying thread leaves behind is a state to go on from.
 */
import { POLICY_STATE } from '../shard/header.js';

/** The share of the shard that the window should have, less the share that it starts with. */
export const WINDOW_SHIFT = POLICY_STATE;
/** How far the shard stays below its part of the budgets when it is full: a running mean, as a share of that part. */
export const SHORTFALL = POLICY_STATE + 1;
/** The block of the sketch that ageing has reached, with a fraction. */
export const AGEING = POLICY_STATE + 2;

// Readers need these. They seldom change, and share no cache line with the fields above, which every write changes.

/** The blocks of the sketch that are in use, and how many of those hold ghosts. */
export const BLOCKS = POLICY_STATE + 3;
export const GHOST_BLOCKS = POLICY_STATE + 4;
