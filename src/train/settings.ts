import { z } from 'zod';
import { TRUNCATIONS } from '../text/sequence.js';

const count = z.int().positive();
const weight = z.number().nonnegative();

/** Everything that decides the trained weights, besides the base and the data. */
export const settingsSchema = z.object({
  smoothness: weight.default(0.1).describe('weight of the smoothness loss'),
  lookahead: weight.default(0.01).describe('weight of the lookahead loss'),
  reduction: z
    .enum(['mean', 'sum'])
    .default('mean')
    .describe("of those two over a response's tokens"),
  prompt_value: z
    .boolean()
    .default(true)
    .describe("leave the prompt's last token out of those two, as the paper does"),
  center_rewards_coefficient: weight
    .default(0)
    .describe('weight of (chosen + rejected)^2, which centres rewards on 0'),
  learning_rate: z
    .number()
    .positive()
    .optional()
    .describe('peak rate (default: 1e-5, or 3e-4 for a fresh model)'),
  schedule: z
    .enum(['linear', 'cosine', 'constant'])
    .default('linear')
    .describe('decay after the warm-up'),
  warmup_ratio: z.number().min(0).max(1).default(0.05).describe('share of the steps that warm up'),
  weight_decay: weight.default(0.01).describe("AdamW's decay, on matrices only"),
  max_grad_norm: weight.default(1).describe('clip gradients to this norm; 0 does not clip'),
  epochs: count.default(1).describe('passes over the data'),
  max_steps: count.optional().describe('take this many steps instead'),
  batch_size: count.default(32).describe('pairs in one optimizer step'),
  max_batch_tokens: count
    .default(2048)
    .describe('padded tokens in one pass; a larger batch accumulates gradients'),
  max_length: count.optional().describe("tokens in one conversation (default: the model's limit)"),
  truncate: z
    .enum(TRUNCATIONS)
    .default('none')
    .describe('what an over-long pair loses; none drops the pair'),
  holdout: z.number().min(0).lt(1).default(0.05).describe('share of the pairs kept for evaluation'),
  seed: z.int().default(0).describe('for the split, the order and fresh weights'),
});

export type Settings = z.output<typeof settingsSchema>;

/** The paper's rate suits a pre-trained model. Random weights need a far larger one. */
export const LEARNING_RATES = { pretrained: 1e-5, fresh: 3e-4 };
