// The dashboard's search, filter and sort. Without scripts the controls stay hidden, and the page shows everything.
const controls = document.getElementById("controls");
const projectList = document.getElementById("project-list");
const panels = [...projectList.children];

function normalizeText(text) {
  return text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
}

function applyFilter() {
  const words = normalizeText(controls.elements.search.value).split(/\s+/).filter(Boolean);
  const state = controls.elements.state.value;
  const matchingIds = new Set();
  for (const { dataset } of panels) {
    const text = normalizeText(`${dataset.project} ${dataset.name}`);
    if (words.every((word) => text.includes(word)) && (!state || dataset.states.split(" ").includes(state))) {
      matchingIds.add(dataset.project);
    }
  }
  for (const element of document.querySelectorAll("[data-project]")) {
    const hasOtherState = Boolean(state && element.dataset.state && element.dataset.state !== state);
    element.hidden = hasOtherState || !matchingIds.has(element.dataset.project);
  }
  const isFiltered = Boolean(words.length || state);
  for (const details of document.querySelectorAll("details.more")) {
    details.open = isFiltered;
  }
  document.body.classList.toggle("filtered", isFiltered);
  controls.elements.count.value = `${matchingIds.size} of ${panels.length} projects`;
}

function applySort() {
  const key = controls.elements.sort.value;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const sorted = [...panels];
  if (key === "name" || key === "project") {
    sorted.sort((first, second) => collator.compare(first.dataset[key], second.dataset[key]));
  } else if (key) {
    sorted.sort((first, second) => second.dataset[key] - first.dataset[key]);
  }
  projectList.append(...sorted);
}

function openLinkedProject() {
  const panel = document.getElementById(location.hash.slice(1));
  if (panels.includes(panel)) {
    panel.open = true;
  }
}

controls.hidden = false;
controls.addEventListener("submit", (event) => event.preventDefault());
controls.elements.search.addEventListener("input", applyFilter);
controls.elements.state.addEventListener("change", applyFilter);
controls.elements.sort.addEventListener("change", applySort);
// A browser restores the controls' values before this event, when the reader comes back from a report.
window.addEventListener("pageshow", () => {
  applyFilter();
  if (controls.elements.sort.value) {
    applySort();
  }
  openLinkedProject();
});
window.addEventListener("hashchange", openLinkedProject);
