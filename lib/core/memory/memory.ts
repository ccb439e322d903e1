/**
 * The seam between a cache of one process and a cache of one machine. All that differs between them stands behind
 * {@link Memory}. New memory is all zeros, and zeros are a valid, empty cache, so nothing has to be formatted.
 */

/** A range of a cache's memory, in bytes. The offset is a place in the file of a named cache, and else only a name. */
export interface Part {
  readonly offset: number;
  readonly bytes: number;
}

/** A part of up to 4 GiB that is allocated from its start on, and never moves. Its user knows how much is allocated. */
export interface Region {
  /** A view may cover only as much of it as some thread has allocated. */
  readonly buffer: ArrayBufferLike;
  /** Where in the buffer the region starts. Every view has to start here. */
  readonly byteOffset: number;
  /** Allocates a range beyond what is in use. Returns the error to give the user if it cannot. */
  allocate(from: number, to: number): Error | undefined;
  /** Is told how much is allocated, in each thread that finds out. */
  onAllocated?(bytes: number): void;
  /** Gives all from this byte on back to the system. False, with nothing changed, if that cannot be done here. */
  truncate(from: number): boolean;
  /** Lets go of it in this thread. */
  close(): void;
}

/**
 * One thread's access to the memory of a cache. Any buffer may be a growable one, the control buffer too, so give every
 * view a length: one without is many times slower.
 */
export interface Memory {
  readonly control: ArrayBufferLike;
  /** One word, which counts the changes to the settings of a named cache. Under `create` it stays 0. */
  readonly revision: Int32Array;

  /** Blocks while the word has this value, for at most so long. It may return early. False if the time ran out. */
  sleep(words: Int32Array, index: number, value: number, milliseconds: number): boolean;
  /** Ends every `sleep` on the word, and makes every `watch` of it look soon. */
  wake(words: Int32Array, index: number): void;
  /**
   * Calls back on the event loop each time that it finds the word changed, until the returned function is called. A
   * change is found even if its writer died before `wake`. It never keeps the process alive.
   */
  watch(words: Int32Array, index: number, onChange: () => void): () => void;

  /**
   * Takes a slot's lock, unless a live thread has it. The lock of a thread that has ended is free, however it ended,
   * so getting it proves that whoever had it before will never run again. Doubt means false. Never call it for a lock
   * that this object holds.
   */
  tryLockSlot(slot: number): boolean;
  unlockSlot(slot: number): void;

  /** Lets go of the memory and of all slot locks. A view that is used afterwards does no harm. */
  close(): void;
}
