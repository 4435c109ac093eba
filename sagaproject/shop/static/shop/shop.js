"use strict";

// Keep the page up to date. Even an order that has ended can change, when its refund bounces.
async function follow() {
    if (!document.getElementById("progress")) return;
    try {
        if (document.hidden) return;
        const page = new DOMParser().parseFromString(await (await fetch(location.href)).text(), "text/html");
        const [fresh, shown] = [page, document].map((each) => each.getElementById("progress"));
        if (fresh && (fresh.textContent !== shown.textContent || Date.now() - follow.since > 60000)) {
            shown.replaceWith(fresh);
            follow.since = Date.now();
        }
    } finally {
        setTimeout(follow, 500);
    }
}
follow.since = Date.now();
follow();

// Play the courier: post a signed notification to the shop's webhook.
document.addEventListener("click", ({target}) => {
    const {url, body, signature} = target.dataset;
    if (signature) fetch(url, {method: "POST", body, headers: {"Courier-Signature": signature}});
});
