/** An attachment, its sweeper and its listener take one link each. */
const MAX_SPARE_LINKS = 16;

const spare: WeakLink<unknown>[] = [];

/**
 * A weak reference for targets that come and go quickly. JavaScript keeps the target of a new WeakRef alive until the
 * microtask queue is empty, which in a Piscina worker may be never. So the WeakRef points at this small link, and links
 * are emptied and used again. The target must hold its link, or the link would be collected first.
 */
export class WeakLink<T> {
  readonly ref: WeakRef<WeakLink<T>> = new WeakRef(this);
  target: T | undefined = undefined;

  static to<T>(target: T): WeakLink<T> {
    const link = (spare.pop() ?? new WeakLink()) as WeakLink<T>;
    link.target = target;
    return link;
  }

  /** Nothing may use `ref` after this. */
  release(): void {
    this.target = undefined;
    if (spare.length < MAX_SPARE_LINKS) spare.push(this);
  }
}
