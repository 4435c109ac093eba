// What a theme, or a change to the admin's own markup, can do to ours. It returns the flaws of the page as it stands.
async () => {
    await new Promise((resolve) => requestAnimationFrame(() => requestAnimationFrame(resolve)));
    for (const animation of document.getAnimations()) {
        if (animation instanceof CSSTransition) animation.finish();
    }
    const all = (selector) => [...document.querySelectorAll(selector)].filter((each) => each.checkVisibility());
    const box = (element) => element.getBoundingClientRect();
    const overlap = (a, b) => a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 1 && b.top < a.bottom - 1;
    const flaws = [];
    const check = (flaw, found) => found && flaws.push(flaw);

    check("wider than the screen", document.documentElement.scrollWidth > innerWidth);
    const crumbs = document.querySelector(".saga-theme-django .breadcrumbs");
    check("unstyled breadcrumbs", crumbs && getComputedStyle(crumbs).paddingLeft === "0px");
    if (document.querySelector(".saga-page")) {
        const title = document.title.split("|")[0].trim();
        check("no heading", !all("h1").some((each) => each.textContent.includes(title)));
    }

    const tiles = all(".saga-counts a").map(box);
    check("squeezed counts", all(".saga-counts").some((each) => each.offsetWidth < innerWidth / 2));
    check("stacked counts", tiles.length && tiles[0].top !== tiles[1].top);
    const neighbours = all("#result_list, #searchbar, #changelist-search, #grp-filters, .object-tools a, .saga-links a").map(box);
    check("counts cover something", tiles.some((tile) => neighbours.some((each) => overlap(tile, each))));
    for (const each of all(".saga-button, .saga-badge, .saga-counts a, #result_list tbody [class*=field-]")) {
        check(`clipped: ${each.textContent}`, each.scrollWidth > each.clientWidth + 1 || each.scrollHeight > each.clientHeight + 1);
    }

    // English is scrambled if a line's first character stands to the right of its last.
    const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    while (document.dir === "rtl" && texts.nextNode()) {
        const node = texts.currentNode;
        const found = /^(\s*)([!-~][ -~]*[!-~])\s*$/.exec(node.data);
        const isIcon = node.parentElement.matches(".material-symbols-outlined");
        if (found && !isIcon && node.parentElement.closest(".saga-frame, .saga-counts, .saga-messages, .saga-pagination, h1") && node.parentElement.checkVisibility()) {
            const [first, second, beforeLast, last] = [0, 1, found[2].length - 2, found[2].length - 1].map((at) => {
                const range = new Range();
                range.setStart(node, found[1].length + at);
                range.setEnd(node, found[1].length + at + 1);
                return box(range);
            });
            const pairs = [[first, second], [first, beforeLast], [beforeLast, last], [first, last]];
            check(`scrambled: ${found[2]}`, pairs.some(([a, b]) => a.width && b.width && a.top === b.top && a.left > b.left));
        }
    }
    return [...new Set(flaws)];
}
