/** Messages as users write them, in requests and in data files. */
import { z } from 'zod';
import { type Message, ROLES } from './template.js';

export const textSchema = z
  .string()
  .refine((text) => text.isWellFormed(), 'holds half of a surrogate pair; send valid Unicode');

const partSchema = z.strictObject({ type: z.literal('text'), text: textSchema });

export const contentSchema = z
  .union([textSchema, z.array(partSchema)], { error: 'expected a string or a list of text parts' })
  .meta({
    id: 'Content',
    description: 'Text, or text parts that are joined with nothing between.',
  });

export const messageSchema = z
  .strictObject({ role: z.enum(ROLES), content: contentSchema })
  .meta({ id: 'Message' });

/**
 * For data files and other servers' protocols. Other fields are ignored, but not those that hold a
 * part of what was said.
 */
export const looseMessageSchema = z
  .object({
    role: z.enum(ROLES),
    tool_calls: z
      .array(z.unknown())
      .max(0, 'the reward would not see them; send templated text or ids')
      .nullish(),
    reasoning_content: textSchema.nullish(),
    content: contentSchema,
  })
  .transform(({ role, content, reasoning_content: thought }) => ({
    role,
    content: (thought ? `<think>\n${thought}\n</think>\n\n` : '') + textOf(content),
  }));

export function textOf(content: z.output<typeof contentSchema>): string {
  return typeof content === 'string' ? content : content.map(({ text }) => text).join('');
}

/** A bare string is the user's message. */
export function messagesOf(prompt: string | z.output<typeof messageSchema>[]): Message[] {
  if (typeof prompt === 'string') return [{ role: 'user', content: prompt }];
  return prompt.map(({ role, content }) => ({ role, content: textOf(content) }));
}
