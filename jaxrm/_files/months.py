"""Names of months and weekdays. Spelt out, because `strptime` follows the machine's locale."""

import unicodedata
from functools import cache

# One language to an entry, January first. A month's other forms follow a slash. Where two languages
# share an abbreviation, the earlier one keeps it.
_MONTHS = (
    "january february march april may june july august september october november december",
    "januar/jänner februar/feber märz/maerz/mrz april mai juni juli august september oktober "
    "november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre/setiembre octubre noviembre "
    "diciembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart/mrt april mei juni juli augustus september oktober november december",
    "januari februari marts april maj juni juli augusti september oktober november desember",
    "januari februari maret/mac april mei juni julai agustus/agt/ogos september oktober november "
    "disember",
    "styczeń/stycznia luty/lutego marzec/marca kwiecień/kwietnia maja czerwiec/czerwca "
    "lipiec/lipca sierpień/sierpnia wrzesień/września października listopada grudzień/grudnia",
    "leden/ledna února březen/března duben/dubna květen/května červen/června/čvn "
    "červenec/července/čvc srpen/srpna září říjen/října listopadu prosinec/prosince",
    "ianuarie februarie martie aprilie mai iunie iulie august septembrie octombrie noiembrie "
    "decembrie",
    "január február március április május június július augusztus szeptember október november "
    "december",
    "ocak şubat mart nisan mayıs haziran temmuz ağustos eylül ekim kasım aralık",
    "tammikuuta helmikuuta maaliskuuta huhtikuuta toukokuuta kesäkuuta heinäkuuta elokuuta "
    "syyskuuta lokakuuta marraskuuta joulukuuta",
    "январь/января февраль/февраля марта апрель/апреля май/мая июнь/июня июль/июля августа "
    "сентябрь/сентября октябрь/октября ноябрь/ноября декабрь/декабря",
    "січень/січня лютий/лютого березень/березня квітень/квітня травень/травня червень/червня "
    "липень/липня серпень/серпня вересень/вересня жовтень/жовтня листопада грудень/грудня",
    "ιανουαρίου φεβρουαρίου μαρτίου απριλίου μαΐου ιουνίου ιουλίου αυγούστου σεπτεμβρίου "
    "οκτωβρίου νοεμβρίου δεκεμβρίου",
    "يناير فبراير مارس أبريل مايو يونيو يوليو أغسطس سبتمبر أكتوبر نوفمبر ديسمبر",
    "जनवरी फरवरी मार्च अप्रैल मई जून जुलाई अगस्त सितंबर/सितम्बर अक्टूबर/अक्तूबर नवंबर/नवम्बर दिसंबर/दिसम्बर",
)
_WEEKDAYS = (
    "monday tuesday wednesday weds thursday friday saturday sunday "
    "montag dienstag mittwoch donnerstag freitag samstag sonnabend sonntag "
    "lundi mardi mercredi jeudi vendredi samedi dimanche "
    "lunes martes miércoles jueves viernes sábado domingo segunda terça quarta quinta sexta "
    "lunedì martedì mercoledì giovedì venerdì sabato domenica "
    "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag "
    "måndag tisdag tirsdag onsdag torsdag fredag lördag lørdag söndag søndag "
    "poniedziałek wtorek środa czwartek piątek sobota niedziela "
    "понедельник вторник среда четверг пятница суббота воскресенье пн пт чт сб вс"
)


def fold(text: str) -> str:
    """Lower case, without accents and other marks, and with full-width forms made plain."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    bare = "".join(each for each in letters if unicodedata.category(each)[0] != "M")
    return unicodedata.normalize("NFC", bare)


def month_number(cell: object) -> int | None:
    """From 1 to 12, for a number or for a name that is whole or cut to three letters or more."""
    text = fold(str(cell)).strip().removesuffix(".0").rstrip(".月월")
    if text.isdecimal():
        return int(text) if len(text) <= 2 and 1 <= int(text) <= 12 else None
    return _month_numbers().get(text)


def is_weekday(word: str) -> bool:
    """Whether a folded word is a weekday's name, or its start."""
    return len(word) >= 2 and f" {word}" in _folded_weekdays()


@cache
def _folded_weekdays() -> str:
    return " " + fold(_WEEKDAYS)


@cache
def _month_numbers() -> dict[str, int | None]:
    whole: dict[str, int | None] = {}
    cut: dict[str, int | None] = {}
    for language in _MONTHS:
        own: dict[str, int | None] = {}
        for number, forms in enumerate(fold(language).split(), start=1):
            for name in forms.split("/"):
                whole.setdefault(name, number)
                for start in (name[:length] for length in range(3, len(name))):
                    # The French "jui" could be June or July.
                    own[start] = number if own.get(start, number) == number else None
        cut = own | cut
    return cut | whole
