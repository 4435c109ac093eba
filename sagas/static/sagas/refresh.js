// Keeps a page about work under way up to date, without losing the reader's place.
"use strict";
{
    const DEFAULT_SECONDS = 2;
    const FOCUSABLE = "a[href], button, summary";
    const warning = Object.assign(document.createElement("p"), {
        className: "saga-warning", role: "status", textContent: document.currentScript.dataset.stale,
    });
    let shown = document.getElementById("saga").outerHTML;

    function show(fresh) {
        const current = document.getElementById("saga");
        const opened = [...current.querySelectorAll("details[open]")].map((each) => each.id);
        const focused = document.activeElement;
        const position = [...current.querySelectorAll(FOCUSABLE)].indexOf(focused);
        shown = fresh.outerHTML;
        current.replaceWith(fresh);
        opened.forEach((id) => document.getElementById(id)?.setAttribute("open", ""));
        if (position >= 0) {
            const again = focused.id ? document.getElementById(focused.id) : fresh.querySelectorAll(FOCUSABLE)[position];
            // The focus must not land on another group's button.
            if (again?.href === focused.href && again?.form?.action === focused.form?.action) {
                again?.focus({preventScroll: true});
            }
        }
    }

    async function refresh() {
        if (!document.hidden && document.getSelection().isCollapsed) {
            try {
                const response = await fetch(location.href, {cache: "no-store"});
                const page = new DOMParser().parseFromString(await response.text(), "text/html");
                const fresh = page.getElementById("saga");
                if (!fresh) {
                    document.getElementById("saga").before(warning);
                    if (response.status < 500) {
                        return; // Logged out, or the saga is gone.
                    }
                } else {
                    warning.remove();
                    if (fresh.outerHTML !== shown) {
                        show(fresh);
                    }
                }
            } catch {
                document.getElementById("saga").before(warning); // The server may be restarting, so ask again.
            }
        }
        schedule();
    }

    function schedule() {
        const seconds = document.getElementById("saga").dataset.live;
        if (seconds !== undefined) {
            setTimeout(refresh, 1000 * (Number(seconds) || DEFAULT_SECONDS));
        }
    }

    schedule();
}
