// Finding an element by any words of its name or of its buses, in any order.

import { named } from "./format.js";

/** @typedef {{ element: string, label: string, at?: string }} Findable `at` has its buses' numbers and names. */

/**
 * Return the words of a text, without case or accents.
 *
 * @param {string} text
 */
function wordsOf(text) {
  const plain = text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  return plain.split(/[\s\-–:,()]+/).filter(Boolean);
}

/** @param {string} text */
const spaced = (text) => ` ${wordsOf(text).join(" ")} `;

/**
 * Return a function that finds the elements that have all the words of a text, the best match first.
 *
 * @template {Findable} Each
 * @param {Each[]} elements
 */
export function searchIn(elements) {
  const entries = elements.map((each) => ({
    each,
    names: [each.element, each.label, named(each)].map(spaced),
    place: spaced(`${each.label} ${each.at ?? ""}`),
  }));
  return (/** @type {string} */ text) => {
    const phrase = spaced(text);
    const words = wordsOf(text.replace(/\sto\s/gi, " "));
    const ranked = entries.map(({ each, names, place }) => {
      const all = names.join("") + place;
      const tests = [
        names.includes(phrase),
        names[1].includes(phrase),
        words.every((word) => place.includes(` ${word} `)),
        words.every((word) => all.includes(` ${word} `)),
        words.every((word) => all.includes(word)),
      ];
      return { each, rank: tests.indexOf(true) };
    });
    const found = ranked.filter(({ rank }) => words.length > 0 && rank >= 0);
    return found.sort((a, b) => a.rank - b.rank).map(({ each }) => each);
  };
}
