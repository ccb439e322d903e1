/** The cached objects: products of a shop, which reviews bring to the size that a case wants. */
export interface Product {
  readonly id: number;
  readonly price: number;
  readonly [field: string]: unknown;
}

/** The bytes of JSON that a product without reviews takes, and that each review adds. */
export const PRODUCT_BYTES = 370;
const REVIEW_BYTES = 140;

/** It is parsed, as an answer from a database or another service would be. */
export function productOf(id: number, bytes = PRODUCT_BYTES): Product {
  const product = {
    id,
    sku: `SKU-${String(id).padStart(8, '0')}`,
    name: `Stainless kettle number ${id}`,
    description: `Boils a litre in three minutes, and switches itself off. Comes with filter ${id % 997}.`,
    price: (id % 9000) / 100 + 9.99,
    currency: 'EUR',
    categories: ['kitchen', 'appliances', `brand-${id % 500}`],
    stock: { warehouse: id % 300, shops: id % 40, isListed: true },
    updatedAt: `2024-05-${10 + (id % 20)}T08:15:00.000Z`,
    reviews: Array.from({ length: Math.round((bytes - PRODUCT_BYTES) / REVIEW_BYTES) }, (_, n) => ({
      author: `customer-${(id + n * 7919) % 100_000}`,
      stars: 1 + ((id + n) % 5),
      text: `Has worked well for ${n + 2} weeks now, and the handle stays cool to the touch.`,
      isVerified: n % 3 !== 0,
    })),
  };
  return JSON.parse(JSON.stringify(product));
}

/** Throws unless a read gave the product of this id. */
export function checkProduct(id: number, product: Product | undefined): void {
  if (product?.id !== id) throw new Error(`The product ${id} is missing or wrong`);
}
