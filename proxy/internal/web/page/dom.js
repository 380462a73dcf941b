// Small tools for the page.

const patienceMilliseconds = 8000;

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

export function fill(bar, share) {
  bar.style.width = `${share > 0 ? Math.min(100, Math.max(1, 100 * share)) : 0}%`;
  return bar;
}

export const get = (path, options = {}) => fetch(path, { ...options, signal: AbortSignal.timeout(patienceMilliseconds) });
