import type { FastifyInstance } from 'fastify';
import { scoreRequest, stepsRequest, trajectoryRequest } from '../../api/requests.js';
import {
  errorResponse,
  infoResponse,
  scoreResponse,
  stepsResponse,
  trajectoryResponse,
} from '../../api/responses.js';

const prompt = 'How was your day?';
const response = 'I found my lost dog.';

/** Each is the `Scorer` method of the same name. */
const ROUTES = [
  {
    name: 'score',
    summary: 'The reward of each response',
    body: scoreRequest.schema.meta({ examples: [{ prompt, response }] }),
    reply: scoreResponse,
  },
  {
    name: 'trajectory',
    summary: 'The reward at every token of each response',
    body: trajectoryRequest.schema.meta({ examples: [{ prompt, response }] }),
    reply: trajectoryResponse,
  },
  {
    name: 'steps',
    summary: 'A verdict on each step of each response',
    body: stepsRequest.schema.meta({
      examples: [{ prompt, steps: [response, 'Then it bit me.'] }],
    }),
    reply: stepsResponse,
  },
] as const;

const ERRORS = { '4xx': errorResponse, '5xx': errorResponse };

export function scoringRoutes(app: FastifyInstance): void {
  for (const { name, summary, body, reply } of ROUTES) {
    const schema = { operationId: name, summary, body, response: { 200: reply, ...ERRORS } };
    app.post(`/${name}`, { schema }, async (request) => app.scorer()[name](request.body as never));
  }

  const schema = {
    operationId: 'info',
    summary: 'The model, its device and the limits',
    response: { 200: infoResponse, ...ERRORS },
  };
  app.get('/info', { schema }, async () => app.scorer().info());
}
