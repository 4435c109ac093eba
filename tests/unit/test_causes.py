"""Which errors count as one cause."""

import pytest

from sagas._text import error_signature


@pytest.mark.parametrize(
    ("template", "one", "other"),
    [
        ("HTTP {}", 402, 503),
        ("HTTP/1.1 {} from the bank", 402, 503),
        ("HTTPError: HTTP Error {}: no", 402, 503),
        ("HTTPError: {} Client Error: for url: https://bank.test/7", 402, 409),
        ("ClientResponseError: {}, message='no'", 402, 503),
        ("Got <Response [{}]>", 402, 503),
        ("The bank returned {}.", 402, 503),
        ("ApiException: ({})\nReason: no", 404, 500),
        ("Refused (status_code={})", 402, 503),
        ('Refused: {{"errorCode": "{}"}}', "E1042", "E2001"),
        ('Refused: {{"status":{},"id":7}}', 402, 503),
        ("Declined with code {}", 51, "05"),
        ("OSError: [Errno {}] no", 104, 111),
        ("OperationalError: ({}, 'no')", 1205, 1213),
        ("ClientError: An error occurred ({}) when calling HeadObject", 403, 404),
        ("SQLSTATE[{}]", 23505, "40P01"),
        ("DatabaseError: ORA-{}: no", "00942", "01017"),
        ("Command returned non-zero exit status {}.", 1, 137),
        ("RPC terminated with:\n\tstatus = StatusCode.{}", "UNAVAILABLE", "NOT_FOUND"),
        ("x" * 400 + " HTTP {}", 402, 503),
    ],
    ids=lambda value: str(value)[:30],
)
def test_codes_separate_causes(template, one, other):
    assert error_signature(template.format(one)) != error_signature(template.format(other))


@pytest.mark.parametrize(
    ("template", "one", "other"),
    [
        ("HTTP 503 for order {}", 402, 503),
        ("Order {} not found", 404, 405),
        ("KeyError: {}", 402, 503),
        ("Cannot charge {} EUR", 402, 503),
        ("The refund failed with {} EUR open", "402.10", "503.99"),
        ("No response {} ms after the call", 402, 503),
        ("Error {}", "2026-01-02 10:00:01", "2027-03-04 11:22:33"),
        ("Error {}", "0b9e7a52-aaaa-4bbb-8ccc-ddddeeeeffff", "12345678-1234-4bbb-8ccc-ddddeeeeffff"),
        ("Unknown zip code {}", 90210, 10115),
        ("Unknown barcode {}", 4006, 5011),
        ("No answer from http://10.0.0.{}:443/", 1, 200),
        ("status 503, request {}", "req_8Hx91aa", "req_77bbQ1z"),
    ],
)
def test_ids_amounts_and_times_do_not(template, one, other):
    assert error_signature(template.format(one)) == error_signature(template.format(other))
