// One revision of a plan: its report, its forecast, and playing it.

import { link, rangeOf, remember } from "../address.js";
import { fill, h } from "../dom.js";
import { number, percent } from "../format.js";
import { SECOND, formatTime } from "../time.js";
import { badge, card, choice, dialog, empty, field, meter, muted, operatorButton, poll } from "../widgets.js";
import { profileNames, recorder } from "./recorder.js";
import { arrivals, binsAndLosses, passes, totals } from "./tables.js";

const PLAY_TONES = { playing: "busy", stopping: "warn", stopped: "plain", finished: "good", failed: "bad" };
const isActive = (play) => ["playing", "stopping"].includes(play?.state);

export function detail({ api, signal, vehicle, parameters }, name, asked) {
  const path = `/vehicles/${vehicle}/plans/${encodeURIComponent(name)}`;
  const [title, playing, figures, compared, books, forecast] = [0, 1, 2, 3, 4, 5].map(() => h("div"));
  const chart = recorder(signal, (range, isStep) => remember("plans", { vehicle, plan: name, revision: asked, ...range }, isStep));
  let [plan, report, play] = [null, null, null];
  chart.element.hidden = true;

  function askToPlay() {
    const speed = field("Speed", { name: "speed", type: "number", min: 1e-6, max: 1e12, step: "any", value: 1, required: true },
      "Seconds of the plan in one of the clock. At 1440, a day takes a minute.");
    dialog(`Play ${name}`, [h("p", {}, "Each pass opens the vehicle's downlink, and sends what is pending."), speed], "Play", async (form) => {
      await api.send("POST", `${path}/play`, { json: { speed: Number(form.speed), revision: plan.revision } });
      following.refresh();
    });
  }

  function showTitle() {
    const revisions = plan.revisions.map((each) => [each.revision, `Revision ${each.revision}, ${formatTime(each.submitted)}`]).reverse();
    const stop = () => api.send("POST", `/vehicles/${vehicle}/play/stop`).then(following.refresh);
    fill(title, h("div", { class: "row" }, h("h1", { class: "grow" }, name),
      choice("Revision", revisions, plan.revision, (revision) => location.assign(link("plans", { vehicle, plan: name, revision }))),
      isActive(play) ? operatorButton("Stop", stop, { class: "primary" }) : operatorButton("Play…", askToPlay, { class: "primary" })));
  }

  const reporting = poll(signal, 3000, async (running) => {
    if (report) return;
    plan = await api.get(path, { revision: asked }, running);
    showTitle();
    fill(figures, card(null, empty("Simulating…")));
    const wanted = { revision: plan.revision, profile: profileNames(plan.plan.bins) };
    report = await api.get(`${path}/report`, wanted, running).finally(() => fill(figures));
    fill(figures, totals(report));
    fill(books, binsAndLosses(report));
    fill(compared, passes(report, [], vehicle));
    chart.element.hidden = false;
    chart.show(report, rangeOf(parameters));
    for (const each of [following, comparing, forecasting]) each.refresh();
  });

  const isOurs = () => play?.name === name && play.revision === plan.revision;
  const following = poll(signal, 1000, async (running) => {
    const before = play;
    ({ play } = await api.get(`/vehicles/${vehicle}/play/latest`, {}, running));
    if (!plan) return;
    showTitle();
    fill(playing, (isActive(play) || isOurs()) && card(null, [
      h("div", { class: "row" }, badge(play.state, PLAY_TONES[play.state]),
        h("span", { class: "grow clip" }, `${play.name}, revision ${play.revision}, at ${number(play.speed)}×`),
        muted(`${formatTime(play.start + play.t * SECOND)} UTC, ${percent(play.t / play.duration || 0)}`)),
      isActive(play) && meter(play.t / play.duration, "busy", true),
    ]));
    chart.playAt(isActive(play) && isOurs() ? play.t : null);
    if (before && (before.id !== play.id || before.state !== play.state)) forecasting.refresh();
    // No event tells that a play has begun, or where its clock stands.
    return isActive(play);
  }, { on: ["playback.*"], vehicle, restMs: 3000 });

  const comparing = poll(signal, 2000, async (running) => {
    if (!report) return;
    const found = await api.get(`/vehicles/${vehicle}/passes`, { plan: name }, running);
    const own = found.passes.filter((each) => each.revision === plan.revision);
    const latest = isOurs() ? play.id : own.at(-1)?.play;
    fill(compared, passes(report, own.filter((each) => each.play === latest), vehicle));
    return own.some((each) => each.state !== "closed");
  }, { on: ["playback.*", "catalog.*"], vehicle, gapMs: 1000 });

  // Each forecast is a simulation, so it is asked for seldom.
  const forecasting = poll(signal, 30_000, async (running) => {
    if (report) fill(forecast, arrivals(report, await api.get(`${path}/forecast`, { revision: plan.revision }, running), vehicle));
  });

  return h("div", { class: "stack" }, title, reporting.status, following.status, playing, figures, chart.element,
    comparing.status, compared, books, forecasting.status, forecast);
}
