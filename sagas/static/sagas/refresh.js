// Keeps a page about work under way up to date, without losing the reader's place.
"use strict";
{
    const INTERVAL = 2000;
    let shown = document.getElementById("saga").outerHTML;

    function show(fresh) {
        const current = document.getElementById("saga");
        const opened = [...current.querySelectorAll("details[open]")].map((each) => each.id);
        const focused = document.activeElement.id;
        shown = fresh.outerHTML;
        current.replaceWith(fresh);
        opened.forEach((id) => document.getElementById(id)?.setAttribute("open", ""));
        document.getElementById(focused)?.focus({preventScroll: true});
    }

    async function refresh() {
        if (!document.hidden && document.getSelection().isCollapsed) {
            try {
                const response = await fetch(location.href, {cache: "no-store"});
                const page = new DOMParser().parseFromString(await response.text(), "text/html");
                const fresh = page.getElementById("saga");
                if (!fresh && response.status < 500) {
                    return; // Logged out, or the saga is gone.
                }
                if (fresh && fresh.outerHTML !== shown) {
                    show(fresh);
                }
            } catch {
                // The server is restarting; ask again.
            }
        }
        schedule();
    }

    function schedule() {
        if (document.getElementById("saga").hasAttribute("data-live")) {
            setTimeout(refresh, INTERVAL);
        }
    }

    schedule();
}
