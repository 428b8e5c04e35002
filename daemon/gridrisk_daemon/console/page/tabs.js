// Tabs, which the arrow keys step through.

import { byId, onKeys } from "./dom.js";

/** Make a tab list work, and return a function that shows a tab. `onChange` follows the reader's choice. */
export function setUpTabs(list, onChange) {
  const tabs = [...list.children];

  function show(chosen) {
    for (const tab of tabs) {
      tab.setAttribute("aria-selected", tab === chosen);
      tab.tabIndex = tab === chosen ? 0 : -1;
      byId(tab.getAttribute("aria-controls")).hidden = tab !== chosen;
    }
  }

  function select(chosen) {
    show(chosen);
    chosen.focus();
    onChange();
  }

  function step(tab, by) {
    const shown = tabs.filter((each) => !each.hidden);
    select(shown.at((shown.indexOf(tab) + by) % shown.length));
  }

  for (const tab of tabs) {
    tab.onclick = () => select(tab);
    onKeys(tab, { ArrowLeft: () => step(tab, -1), ArrowRight: () => step(tab, 1) });
  }
  return show;
}
