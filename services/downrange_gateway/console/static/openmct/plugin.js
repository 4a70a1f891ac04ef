// Downrange as a source of telemetry in Open MCT: see docs/openmct.md.

import { CHANNEL, Dictionary, NAMESPACE, ROOT } from "./dictionary.js";
import { Gateway } from "./gateway.js";
import { history } from "./history.js";
import { Limits } from "./limits.js";
import { Live } from "./live.js";

/** `token` needs only the role `read`. The gateway is the one that serves this file. */
export default function downrange({ token } = {}) {
  if (typeof token !== "string" || !token) throw new Error("The Downrange plugin needs a token: downrange({ token }).");

  return function install(openmct) {
    const gateway = new Gateway(token, openmct.notifications);
    const [dictionary, limits] = [new Dictionary(gateway), new Limits(gateway)];
    const live = new Live(gateway, (since) => reload(openmct.time, since));
    const isChannel = (object) => object.type === CHANNEL;

    openmct.types.addType(CHANNEL, { name: "Channel", description: "Telemetry from Downrange", cssClass: "icon-telemetry" });
    openmct.objects.addRoot(ROOT);
    openmct.objects.addProvider(NAMESPACE, {
      get: (identifier) => gateway.reporting(dictionary.get(identifier.key)),
      // With a search of its own, Open MCT does not index every channel as it starts.
      supportsSearchType: (type) => type === openmct.objects.SEARCH_TYPES.OBJECTS,
      search: (text) => gateway.reporting(dictionary.search(text)),
    });
    openmct.composition.addProvider({
      appliesTo: (object) => object.identifier.namespace === NAMESPACE && object.type === "folder",
      load: (object) => gateway.reporting(dictionary.children(object.identifier.key)).catch(() => []),
    });

    openmct.telemetry.addProvider({
      supportsRequest: isChannel,
      async request({ downrange: channel }, options) {
        // What is stored after the stream has opened comes live, so nothing falls between the two.
        await Promise.all([live.settled(), limits.load(channel)]);
        return limits.judge(channel, await gateway.reporting(history(gateway, channel, options)));
      },

      supportsSubscribe: isChannel,
      supportsBatching: isChannel,
      subscribe({ downrange: channel }, callback) {
        const stopLimits = limits.watch(channel);
        const stopLive = live.subscribe(channel, (data) => limits.judge(channel, data), callback);
        return () => [stopLimits(), stopLive()];
      },

      supportsLimits: isChannel,
      getLimitEvaluator: ({ downrange: channel }) => ({
        evaluate: (datum, column) => (!column || column.key === "value" ? limits.evaluate(channel, datum) : undefined),
      }),
      getLimits: ({ downrange: channel }) => ({ limits: () => limits.load(channel).then(() => limits.lines(channel)) }),
      subscribeToLimits: ({ downrange: channel }, callback) => limits.watch(channel, () => callback(limits.lines(channel))),
    });
  };
}

/** Makes the views that may have missed live data ask for their history again. */
function reload(time, since) {
  const own = [...time.independentContexts.values()].filter((each) => each.hasOwnContext());
  for (const context of [time, ...own]) {
    // A range in the past keeps its zoom. The loss may have begun a while before it was noticed.
    if (context.isRealTime() || context.getBounds().end >= since - 60_000) context.setBounds(context.getBounds());
  }
}
