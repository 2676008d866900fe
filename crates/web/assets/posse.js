// Keeps the page current, posts its forms, and remembers the theme.
"use strict";

const REFRESH_MS = 3000;
const TYPING_MS = 200;
const NOTICE_MS = 8000;

const root = document.documentElement;
const main = document.querySelector("main");
const live = document.getElementById("live");
const outcome = document.getElementById("outcome");
const dialog = document.querySelector("dialog");

let latestRequest = 0;
let typingTimer;
let noticeTimer;
// What the search form held at the last search, and at the search whose results the page shows.
let askedQuery = typedQuery();
let shownQuery = askedQuery;

/** What the search form holds now, as a query string. It is empty on a page with no search. */
function typedQuery() {
  const form = main.querySelector(".search");
  const filled = form ? [...new FormData(form)].filter(([, value]) => value !== "") : [];
  return new URLSearchParams(filled).toString();
}

/** @param {string} text @param {string} tone */
function tell(text, tone) {
  outcome.textContent = text;
  outcome.className = tone;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (outcome.textContent = ""), NOTICE_MS);
}

/** Tells one control from another across a refresh. @param {Element} control */
function identity(control) {
  const hidden = control.closest("form")?.querySelectorAll("[type=hidden]") ?? [];
  return [control.getAttribute("href"), control.getAttribute("aria-label"), ...[...hidden].map((input) => input.value)].join();
}

/** Replaces the blocks that have changed. What is being typed stays, and so does the focus. */
async function refresh() {
  const request = ++latestRequest;
  const query = askedQuery;
  const response = await fetch(location.pathname + location.search);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
  // An open dialogue is about what the page showed when it was opened, so the page must not change behind it.
  if (request !== latestRequest || dialog.open) return;
  if (!fresh) throw new Error(response.statusText);
  shownQuery = query;

  const focused = main.contains(document.activeElement) ? document.activeElement : null;
  const blocks = [...fresh.children];
  blocks.forEach((block, index) => {
    const old = main.children[index];
    if (!old) main.append(block);
    else if (!(old.matches(".search") && block.matches(".search")) && !old.isEqualNode(block)) old.replaceWith(block);
  });
  [...main.children].slice(blocks.length).forEach((old) => old.remove());
  if (focused && !focused.isConnected) {
    const successor = [...main.querySelectorAll("a, button")].find((control) => identity(control) === identity(focused));
    (successor ?? main).focus({ preventScroll: true });
  }
}

function refreshOrSay() {
  return refresh().catch(() => tell("The dashboard does not answer, so this page may be out of date.", "bad"));
}

async function keepCurrent() {
  const isWanted = live.getAttribute("aria-pressed") === "true" && !document.hidden;
  if (isWanted && !dialog.open && getSelection().isCollapsed) await refreshOrSay();
  setTimeout(keepCurrent, REFRESH_MS);
}

/** @param {HTMLFormElement} form */
async function post(form) {
  const body = new URLSearchParams(new FormData(form));
  const action = new URL(form.getAttribute("action"), location.origin + location.pathname);
  dialog.close();
  tell("Working…", "");
  try {
    const answer = await (await fetch(action, { method: "POST", body })).json();
    const warnings = (answer.warnings ?? []).map((text) => ` Warning: ${text}.`).join("");
    tell(answer.error ?? answer.message + warnings, answer.error ? "bad" : "good");
  } catch {
    tell("There was no answer, so that may or may not have been done.", "bad");
  }
  await refreshOrSay();
}

/** Opens the dialogue for a form that has a question or fields. @param {HTMLFormElement} form */
function ask(form) {
  const copy = dialog.querySelector("form");
  const hidden = [...form.querySelectorAll("[type=hidden]")].map((input) => input.cloneNode());
  copy.setAttribute("action", form.getAttribute("action"));
  copy.replaceChildren(...hidden, form.querySelector("template").content.cloneNode(true));
  copy.querySelector(".back").addEventListener("click", () => dialog.close());
  dialog.showModal();
}

function search() {
  askedQuery = typedQuery();
  history.replaceState(null, "", `?${askedQuery}`);
  refreshOrSay();
}

document.addEventListener("submit", (event) => {
  event.preventDefault();
  const form = event.target;
  if (form.matches(".search")) search();
  else if (typedQuery() !== shownQuery) tell("Nothing was done, because the results of your search are not shown yet.", "bad");
  else if (form.querySelector("template")) ask(form);
  else post(form);
});

main.addEventListener("input", () => {
  clearTimeout(typingTimer);
  typingTimer = setTimeout(search, TYPING_MS);
});

live.addEventListener("click", () => live.setAttribute("aria-pressed", live.getAttribute("aria-pressed") !== "true"));

document.getElementById("theme").addEventListener("click", () => {
  const isDark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.posseTheme = root.dataset.theme = isDark ? "light" : "dark";
});

if (localStorage.posseTheme) root.dataset.theme = localStorage.posseTheme;
setTimeout(keepCurrent, REFRESH_MS);
