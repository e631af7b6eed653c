"""Currencies, as they are written beside a number or in a column's name."""

import re

# From ISO 4217, without ALL, CUP and TOP, which a header more likely uses as words.
_CODES = (
    "aed afn amd ang aoa ars aud awg azn bam bbd bdt bgn bhd bif bmd bnd bob brl bsd btn bwp byn "
    "bzd cad cdf chf clp cny cop crc cve czk djf dkk dop dzd egp ern etb eur fjd gbp gel ghs gip "
    "gmd gnf gtq gyd hkd hnl hrk htg huf idr ils inr iqd irr isk jmd jod jpy kes kgs khr kmf krw "
    "kwd kyd kzt lak lbp lkr lrd lsl lyd mad mdl mga mkd mmk mnt mop mru mur mvr mwk mxn myr mzn "
    "nad ngn nio nok npr nzd omr pab pen pgk php pkr pln pyg qar ron rsd rub rwf sar sbd scr sdg "
    "sek sgd sle sos srd syp szl thb tjs tmt tnd try ttd twd tzs uah ugx usd uyu uzs ves vnd vuv "
    "wst xaf xcd xof xpf yer zar zmw"
)
_WORDS = (
    "kr fr sfr rs ft rp rm rmb tl zł kč lei руб грн лв euros? dollars? pounds? francs? kron[eo]r "
    "pesos? rupees? yen yuan"
)
_SIGNS = r"[¢-¥\u058f\u09f3\u0e3f\u17db\u20a0-\u20c0\ufdfc\uffe0\uffe1\uffe5\uffe6円元원]"
_SPELT = "|".join(f"{_CODES} {_WORDS}".split())

# A pattern, to be used with re.IGNORECASE. Looking ahead saves trying each word on each digit.
CURRENCY = rf"[A-Z]{{0,2}}\$|{_SIGNS}|(?=[^\W\d])(?:{_SPELT})\.?"
_IN_A_NAME = re.compile(
    rf"\$|{_SIGNS}|(?<![^\W\d_])(?=[^\W\d])k?(?:{_SPELT})(?![^\W\d_])", re.IGNORECASE
)
_CODE_OF = {
    **{"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "US$": "USD", "₹": "INR"},
    **{"₱": "PHP", "฿": "THB", "₩": "KRW", "원": "KRW", "₫": "VND", "RP": "IDR", "FT": "HUF"},
    **{"円": "JPY", "元": "CNY", "ZŁ": "PLN", "KČ": "CZK", "R$": "BRL", "RM": "MYR"},
}
_WITH_A_DECIMAL_POINT = "$ ¥ ￥ RS USD GBP AUD NZD SGD HKD PHP INR THB CNY MYR TWD MXN AED SAR ILS"
_WITHOUT_CENTS = "JPY KRW IDR VND CLP COP HUF ISK PYG"


def names_a_currency(name: str) -> bool:
    return _IN_A_NAME.search(name) is not None


def without_currency(name: str) -> str:
    return _IN_A_NAME.sub("", name)


def code(sign: str) -> str:
    """One spelling for each currency, where its sign stands for no other."""
    sign = sign.upper().rstrip(".")
    return _CODE_OF.get(sign, sign)


def thousands_marks(sign: str) -> str:
    """The marks that before three digits can only group them: nobody writes $1,234 for about $1."""
    if code(sign) in _WITHOUT_CENTS.split():
        return ",."
    return "," if code(sign) in _WITH_A_DECIMAL_POINT.split() else ""
