import html
import re

LIST = "/admin/sagas/sagainstance/"


def url(saga, page="change"):
    return f"{LIST}{saga.pk}/{page.replace('_', '-')}/"


def text(response):
    """What a reader sees."""
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.content.decode())).split())


def listed(response):
    return [row.key for row in response.context["cl"].result_list]


def confirm(client, page, **fields):
    """Submits a confirmation page that was fetched earlier."""
    data = {}
    for name, value in re.findall(r'<input type="hidden" name="(\w+)" value="([^"]*)">', page.content.decode()):
        data.setdefault(name, []).append(html.unescape(value))
    return client.post(page.wsgi_request.get_full_path(), {**data, **fields}, follow=True)


def choose(client, action, sagas, query="", select_all=False):
    data = {"action": action, "index": 0, "select_across": int(select_all), "_selected_action": [s.pk for s in sagas]}
    return client.post(LIST + query, data)
